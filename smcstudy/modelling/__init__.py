"""What a model is: its protocols, and loading, checking and simulating one."""

"""What a model is: its methods, loading it, and binding it to the times of a record."""

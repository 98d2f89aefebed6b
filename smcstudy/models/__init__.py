"""What a model is, the distributions it is written with, and the built-in models."""

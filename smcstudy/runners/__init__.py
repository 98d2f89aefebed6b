"""Running a model, traced or as plain Python, and checking the one against the other."""

"""The results store, and the readers of observation files."""

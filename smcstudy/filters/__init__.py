"""The particle filter, and what rides on it."""

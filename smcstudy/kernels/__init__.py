"""Compiled arithmetic, and the machinery that compiles the layers above it."""

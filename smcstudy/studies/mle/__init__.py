"""Maximum likelihood by iterated filtering."""

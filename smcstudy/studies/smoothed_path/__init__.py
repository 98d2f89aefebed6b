"""The state given the whole record, from many runs."""

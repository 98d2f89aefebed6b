"""Exact answers to compare particle estimates with."""

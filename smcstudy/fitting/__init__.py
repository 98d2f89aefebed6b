"""Maximising a likelihood and sampling a posterior, over a model's fields."""

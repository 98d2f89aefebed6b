"""Estimates of a model's parameters, block by block, by block online EM or by one of its rivals."""

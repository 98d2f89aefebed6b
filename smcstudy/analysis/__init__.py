"""Errors, rates and comparisons: xarray in, xarray out."""

"""The particle filter's step and run, and its standard errors."""

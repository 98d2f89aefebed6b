"""Sequential Monte Carlo minimisation."""

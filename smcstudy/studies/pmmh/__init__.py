"""The posterior, by particle marginal Metropolis-Hastings."""

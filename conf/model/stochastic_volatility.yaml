# Returns whose log variance is AR(1)
name: stochastic_volatility
phi: 0.95
sigma2: 0.1
beta2: 0.6

# @package _global_
# Exact block EM's rate against τ_n, on stochastic volatility with blocks ten times as long
defaults:
  - override /model: stochastic_volatility
  - override /study: block_em
data:
  length: 1300000 # 293 blocks, of 1,000 to 10,000 observations
study:
  method: exact
  replicates: 200
  start: {phi: 0.95, sigma2: 0.1, beta2: 0.6} # the truth: the rate is about what follows the transient
  block_scale: 1.0
  block_power: 1.6
  block_offset: 1000
report: boem_rate

# @package _global_
# Block online EM's rate against τ_n, on stochastic volatility at the paper's parameters
defaults:
  - override /model: stochastic_volatility
  - override /study: block_em
data:
  length: 170000 # EM takes up to 40 blocks to forget, so the fit needs some hundreds of them
filter:
  resampling: systematic
study:
  replicates: 120
  start: {phi: 0.95, sigma2: 0.1, beta2: 0.6} # the truth: the rate is about what follows the transient
  block_scale: 0.1
  block_power: 1.5
  block_offset: 50
  particle_scale: 0.75
  min_particles: 200
report: boem_rate

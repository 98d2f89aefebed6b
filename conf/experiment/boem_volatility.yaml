# @package _global_
# Le Corff and Fort, Figure 1: block online EM on stochastic volatility
defaults:
  - override /model: stochastic_volatility
  - override /study: block_em
study:
  particle_scale: 0.25
report: boem_volatility

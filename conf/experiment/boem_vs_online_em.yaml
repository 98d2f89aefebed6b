# @package _global_
# Le Corff and Fort, Figure 3: block online EM against online EM
defaults:
  - override /model: stochastic_volatility
  - override /study: block_em
study:
  particle_scale: 0.25
  exact_length: 0
variants:
  block: {study: {method: block}}
  online: {study: {method: online, particle_scale: 70, particle_power: 0}}
report: boem_vs_online_em

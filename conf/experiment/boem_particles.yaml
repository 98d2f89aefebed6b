# @package _global_
# Le Corff and Fort, Figure 2: N = √τ against N = τ
defaults:
  - override /model: stochastic_volatility
  - override /study: block_em
study:
  block_power: 1.1
  particle_scale: 1.0
  min_particles: 2 # the usual floor of 20 would hide √τ until τ = 400
  exact_length: 0
  average_from: 25
  average_unit: block
variants:
  square_root: {study: {particle_power: 0.5}}
  linear: {study: {particle_power: 1.0}}
report: boem_particles

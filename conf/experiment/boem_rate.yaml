# @package _global_
# Block online EM's two rates, on AR(1) plus a known, small noise
defaults:
  - override /model: ar1
  - override /filter: guided
  - override /study: block_em
model: # Little is hidden, so EM forgets its start in about two blocks and not in eleven.
  obs_var: 0.25
  obs_var_known: true
study:
  replicates: 200
  block_scale: 5.0
  particle_scale: 0.25
  average_from: 10
  average_unit: block
report: boem_rate

# @package _global_
# Block online EM's two rates, on AR(1) plus noise
defaults:
  - override /model: ar1
  - override /study: block_em
data:
  length: 130000
study:
  replicates: 100
  block_scale: 1.0
  particle_scale: 1.0
  average_from: 40
  average_unit: block

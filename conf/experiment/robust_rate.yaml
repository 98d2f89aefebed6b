# @package _global_
# Hu, Schön and Ljung: the robust filter's error falls as N^-1/2 (the default study)
defaults:
  - override /model: growth
  - override /filter: robust
  - override /study: particle_rate
report: robust_rate

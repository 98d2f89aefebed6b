# @package _global_
# Hu, Schön and Ljung: the robust filter's interventions against N
defaults:
  - override /model: growth
  - override /filter: robust
  - override /study: particle_rate
study:
  n_particles: [25, 50, 100, 200, 400, 800, 1600]
  replicates: 500
report: robust_interventions

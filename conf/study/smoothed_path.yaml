# @package _global_
# The state given all the data: its band, and the smoothed mean's error against N
defaults:
  - override /filter: bootstrap
study:
  name: smoothed_path
  n_particles: [100, 400, 1600]
  replicates: 200
  paths: 5 # to store from each replicate, for the band
  unbiased: false # true couples runs until the estimate has no bias, at any N
  max_runs: 10000 # of the filter in one unbiased replicate; one that is cut short is reported
  reference: auto # or kalman, grid, particles
  reference_particles: null # in each of 16 reference runs; by default 16 times the largest N
  target_error: null # to advise an N for; by default half the least error measured
  half_width: null # add replicates until the slope is known this well, within one of these budgets
  max_replicates: null
  max_cpu_seconds: null

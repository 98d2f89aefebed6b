# @package _global_
# How often the standard errors of a single run cover the exact answer
defaults:
  - override /filter: bootstrap
filter:
  resampling: multinomial
study:
  name: coverage
  n_particles: [1000]
  replicates: 500
  records: shared # or own: each replicate simulates one, which needs an exact reference
  lag: 20 # time steps, for the fixed-lag standard error
  groups: 2 # for sample splitting, which takes a second run; null leaves it out
  gilks_berzuini: true # it keeps every generation, so its memory is O(NT)
  times: null # the times to store; with none, all
  test_function: identity # or square, abs, indicator, or model for the model's own
  threshold: null # the indicator is of x > threshold, by default 0
  functional: state # or sum, of the test function along the path, or earlier, its value at:
  earlier_time: null
  reference: auto # or kalman, grid, particles
  reference_particles: null # in each of 16 reference runs; by default 16 times the largest N

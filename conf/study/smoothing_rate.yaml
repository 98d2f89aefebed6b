# @package _global_
# A smoothed statistic's bias and spread, beside 1/N + (τN)^-1/2
defaults:
  - override /filter: bootstrap
study:
  name: smoothing_rate
  n_particles: [25, 50, 100, 200, 400, 800]
  replicates: 200
  block_lengths: null # the values of τ; with none, the record's length (400) and four halvings of it
  smoother: auto # or ffbs, fast_gauss, paris, path; auto is fast_gauss where it applies, else ffbs
  paris_draws: null # backward draws for each particle; by default 2
  paris_trials: null # of rejection, before a draw is made exactly; by default N
  split: auto # what workers share: replicates, or the rows of each replicate's direct sums
  reference: auto # or kalman, grid, particles
  reference_particles: null # in each of 16 reference runs; by default 8 times the largest N
  target_error: null # to advise an N for; by default half the least error measured
  half_width: null # add replicates until the slope is known this well, within one of these budgets
  max_replicates: null
  max_cpu_seconds: null

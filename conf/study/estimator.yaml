# @package _global_
# An estimator's bias, spread and coverage, over many simulated records
defaults:
  - override /filter: bootstrap
study:
  name: estimator
  estimate: null # the fields to fit, as [NAME,...]
  method: mle # or exact, pmmh, or file for your own function in:
  path: null
  lengths: [50, 200, 800] # of the records
  replicates: 200 # records of each length
  truth: model # its own values; or prior, a fresh draw for each replicate
  n_particles: null # by default half the length, and at least 300
  passes: 15 # of mle
  iterations: 2000 # of pmmh, after:
  warm_up: 500
  start: {} # NAME: VALUE, or NAME: [LOW, HIGH]; others start at random round the model's values
  start_spread: null # how far, on the unbounded scale; by default 0.5. At 0 they start at those values

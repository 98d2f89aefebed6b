# @package _global_
# The posterior by particle MCMC, for a model with a method `prior`
defaults:
  - override /filter: bootstrap
study:
  name: pmmh
  estimate: null # the fields to fit, as [NAME,...]
  replicates: 4 # chains
  n_particles: [500] # with several, the report says which is the most efficient
  iterations: 4000 # that are kept
  warm_up: 1000 # iterations before those, in which the proposal adapts
  paths: 0 # to keep from each chain, with records simulated from the posterior and the residuals
  start: {} # NAME: VALUE, or NAME: [LOW, HIGH]; others start from the prior
  start_spread: null # with a number, they start this near the model's values, on the unbounded scale
  scales: likelihood # what finds each field's first steps; or sizes, the larger of its size and 1

# @package _global_
# Sequential Monte Carlo minimisation of a cost, with no probability model
defaults:
  - override /filter: bootstrap
filter:
  resampling: multinomial
study:
  name: minimisation
  method: minimise # or filter: the particle filter, on the same records
  n_particles: [300, 1000, 3000]
  replicates: 50
  particle_factors: [1] # M_t is N times these, from t = 0; the last holds from then on
  beta_power: null # q in the estimate's weights (C - min C + 1/M)^-q; by default 2
  search_iterations: null # of the reference search, if the model has a search_box; by default 30,000
  cloud_times: null # times at which to store 300 of the particles

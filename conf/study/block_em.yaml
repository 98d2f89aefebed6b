# @package _global_
# Parameter estimates by block online EM, beside τ_n^-1/2 and T_n^-1/2
defaults:
  - override /filter: bootstrap
study:
  name: block_em
  method: block # or exact (no particles), online (an M-step at every observation), or gradient
  replicates: 50 # each simulates its own record, of 45,000 steps unless data.length says otherwise
  start: {} # NAME: VALUE, or auto for the model's first guess; others start at the model's values
  block_scale: 1.8 # τ_n = block_offset + ⌊block_scale n^block_power⌋
  block_power: 1.2
  block_offset: 10
  particle_scale: null # N_n = ⌊particle_scale τ_n^particle_power⌋, and at least min_particles
  particle_power: 1.0
  min_particles: null # by default 0.25 and 20; or 2 and 500, with fast_gauss and none of the three set
  exact_length: null # the observations that exact EM follows beside the particles; 0 for none
  block_start: null # stationary (the default for blocks), or filter for the last block's cloud
  average_from: 1500 # averaging starts with the block that holds this observation
  average_unit: observation # or block
  step_scale: null # online and gradient: the step at time t is step_scale t^-step_power; by default 1
  step_power: null # by default 0.55
  burn_in: null # observations before the first update; by default 50
  passes: 1 # through a data file, as one long record
  store_path: false # also store the filter's mean at every time
  smoother: auto # or ffbs, fast_gauss, paris, path; auto is fast_gauss where it applies, else ffbs
  paris_draws: null # backward draws for each particle; by default 2
  paris_trials: null # of rejection, before a draw is made exactly; by default N
  split: auto # what workers share: replicates, or the rows of each replicate's direct sums

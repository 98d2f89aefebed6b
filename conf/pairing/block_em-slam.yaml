# @package _global_
# Le Corff and Fort's sizes: 60 blocks of up to 60 steps, and 50 particles.
filter:
  resampling: multinomial # as in their Algorithm 2
study:
  start: {landmarks: auto}
  smoother: path
  block_start: filter
  block_scale: 0.545
  block_power: 1.1
  particle_scale: 50
  particle_power: 0
  average_from: 400 # a lap takes 314 steps
  store_path: true
report: slam

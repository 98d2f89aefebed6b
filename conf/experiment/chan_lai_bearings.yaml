# @package _global_
# Chan and Lai, Table 3: two first-step proposals and two resamplers, on bearings only
defaults:
  - override /model: bearings_only
  - override /study: coverage
study:
  n_particles: [10000]
  times: [4, 8, 12, 16, 20, 24]
  groups: 2
variants:
  boot(P): {model: {informed_start: false}}
  boot: {model: {informed_start: true}}
  resid: {model: {informed_start: true}, filter: {resampling: residual_bernoulli}}
report: chan_lai_bearings

# @package _global_
# Le Corff and Fort, Figures 4 and 5: SLAM by block online EM, against marginal SLAM
defaults:
  - override /model: slam
  - override /study: block_em
variants:
  block EM: {study: {method: block}}
  # The step's scale is the best in experiment=boem_slam_tuning, which has other records.
  marginal SLAM: {study: {method: gradient, step_power: 0.6, step_scale: 1.0, burn_in: 0}}

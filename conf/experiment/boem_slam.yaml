# @package _global_
# Le Corff and Fort, Figures 4 and 5: SLAM by block online EM, against marginal SLAM
defaults:
  - override /model: slam
  - override /study: block_em
variants:
  block EM: {study: {method: block}}
  # On the other records of experiment=boem_slam_tuning, scales of 0.8 and 1.6 tie for the least
  # aligned error, and 0.8 has much the smaller raw error.
  marginal SLAM: {study: {method: gradient, step_power: 0.6, step_scale: 0.8, burn_in: 0}}

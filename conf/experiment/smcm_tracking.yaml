# @package _global_
# Minimisation against the mixture Kalman filter, under Gaussian and impulsive noise
defaults:
  - override /model: sensor_tracking
  - override /study: minimisation
study:
  cloud_times: [6, 20, 40, 60, 80]
variants:
  minimisation: {}
  mixture Kalman: {study: {method: filter}}
  minimisation, impulsive: {model: {outlier_chance: 0.1}}
  mixture Kalman, impulsive: {model: {outlier_chance: 0.1}, study: {method: filter}}
report: smcm_tracking

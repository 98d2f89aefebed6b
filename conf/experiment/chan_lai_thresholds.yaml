# @package _global_
# Chan and Lai, Table 1: when to resample, on one record of the mean-shift model
defaults:
  - override /model: mean_shift
  - override /study: coverage
study:
  records: shared
  replicates: 200
  times: [200, 400, 600, 800, 1000]
  gilks_berzuini: false
variants: # resampling when cv² ≥ c is resampling when ESS/N ≤ 1 / (1 + c)
  c=inf: {filter: {ess_threshold: 0.0}}
  c=50: {filter: {ess_threshold: 0.0196078431372549}}
  c=10: {filter: {ess_threshold: 0.09090909090909091}}
  c=5: {filter: {ess_threshold: 0.16666666666666666}}
  c=2: {filter: {ess_threshold: 0.3333333333333333}}
  c=1: {filter: {ess_threshold: 0.5}}
  c=0.5: {filter: {ess_threshold: 0.6666666666666666}}
  c=0: {filter: {ess_threshold: 1.0}}
report: chan_lai_thresholds

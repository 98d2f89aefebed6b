# @package _global_
# Chan and Lai, Table 2: coverage over 500 records of the mean-shift model
defaults:
  - override /model: mean_shift
  - override /study: coverage
report: chan_lai_coverage

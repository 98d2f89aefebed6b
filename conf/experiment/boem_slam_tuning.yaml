# @package _global_
# The step size of marginal SLAM, chosen on records that boem_slam does not use
defaults:
  - override /model: slam
  - override /study: block_em
seed: 1000
study: {method: gradient, step_power: 0.6, burn_in: 0, store_path: false}
variants:
  scale 0.03: {study: {step_scale: 0.03}}
  scale 0.1: {study: {step_scale: 0.1}}
  scale 0.2: {study: {step_scale: 0.2}}
  scale 0.4: {study: {step_scale: 0.4}}
  scale 0.8: {study: {step_scale: 0.8}}
  scale 1.6: {study: {step_scale: 1.6}}
  scale 3.2: {study: {step_scale: 3.2}}

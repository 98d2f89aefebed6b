# @package _global_
# Chan and Lai's Table 2.
filter:
  ess_threshold: 0.3333333333333333 # 1 / (1 + c), with c = 2
study:
  n_particles: [10000]
  records: ${smcstudy.if_simulated:own,shared}
  lag: 300 # the filter forgets only at a jump, about once in 100 steps
  groups: null

# @package _global_
study:
  start:
    phi: ${if_simulated:0.5,${model.phi}}
    state_var: ${if_simulated:2.0,${model.state_var}}
    obs_var: ${if:${model.obs_var_known},null,${if_simulated:2.0,${model.obs_var}}}

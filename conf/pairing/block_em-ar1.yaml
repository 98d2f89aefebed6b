# @package _global_
study:
  start:
    phi: ${smcstudy.if_simulated:0.5,${model.phi}}
    state_var: ${smcstudy.if_simulated:2.0,${model.state_var}}
    obs_var: ${smcstudy.if:${model.obs_var_known},null,${smcstudy.if_simulated:2.0,${model.obs_var}}}

# @package _global_
# Le Corff and Fort's start. Real returns come in any unit, so there beta2 starts from the data.
filter:
  resampling: multinomial # as in their Algorithm 2
study:
  start:
    phi: ${smcstudy.if_simulated:0.1,${model.phi}}
    sigma2: ${smcstudy.if_simulated:0.6,${model.sigma2}}
    beta2: ${smcstudy.if_simulated:2.0,auto}

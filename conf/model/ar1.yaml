# AR(1) plus noise; with phi=1, the local level model
name: ar1
phi: 0.9
state_var: 1.0
obs_var: 1.0
initial_mean: 0.0 # of X_0
initial_var: 1.0
obs_var_known: false # if so, block_em leaves it alone

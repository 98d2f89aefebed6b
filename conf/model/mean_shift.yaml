# A mean that jumps now and then; filtered over its change points
name: mean_shift
rho: 0.01 # the chance of a jump at each step
xi: 1.0 # the variance of a new mean

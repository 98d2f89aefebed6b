# Nonlinear growth, observed through its square
name: growth
state_var: 10.0
obs_var: 1.0
initial_var: 5.0

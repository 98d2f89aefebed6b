# Any linear Gaussian model; by default, a damped target in the plane
name: linear_gaussian
transition_matrix: [[0.95, 0.5, 0, 0], [0, 0.8, 0, 0], [0, 0, 0.95, 0.5], [0, 0, 0, 0.8]]
state_cov: [[0.3, 0.1, 0, 0], [0.1, 0.3, 0, 0], [0, 0, 0.3, 0.1], [0, 0, 0.1, 0.3]]
observation_matrix: [[1, 0, 0, 0], [0, 0, 1, 0]]
obs_cov: [[1, 0], [0, 1]]
initial_mean: [0, 0, 0, 0]
initial_cov: [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]

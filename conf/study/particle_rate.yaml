# The filter's error against N, beside N^-1/2
name: particle_rate
n_particles: [100, 200, 400, 800, 1600, 3200, 6400, 12800]
replicates: 500
times: null # the times to store; with none, all
test_function: identity # or square, abs, indicator, or model for the model's own
threshold: null # the indicator is of x > threshold, by default 0
functional: state # or sum, of the test function along the path, or earlier, its value at:
earlier_time: null
reference: auto # or kalman, grid, particles; or truth, the simulated state
reference_particles: null # in each of 16 reference runs; by default 16 times the largest N
target_error: null # to advise an N for; by default half the least error measured
half_width: null # add replicates until the slope is known this well, within one of these budgets
max_replicates: null
max_cpu_seconds: null

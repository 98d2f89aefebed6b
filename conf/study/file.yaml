# Any Monte Carlo experiment of your own: study.path=FILE.py holds replicate(n, rng)
name: file
path: null
n_particles: [100, 400, 1600, 6400] # the values of n
replicates: 500
truth: null # in place of the file's own; with neither, the spread is studied
expected_slope: -0.5 # of the error against n, on log-log axes
target_error: null # to advise an n for; by default half the least error measured
half_width: null # add replicates until the slope is known this well, within one of these budgets
max_replicates: null
max_cpu_seconds: null

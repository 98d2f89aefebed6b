# Your own: filter.path=FILE.py holds run(model, observations, n, rng)
name: file
path: null

defaults:
  - _self_
  - model: growth
  - filter: robust
  - study: particle_rate
  - cluster: local
  # Defaults that suit one study of one model.
  - optional pairing: ${study}-${model}
  - experiment: null
  # These are never used, and loading them would take a third of the time.
  - override hydra/help: null
  - override hydra/hydra_help: null
  - override hydra/hydra_logging: null
  - override hydra/job_logging: null
  - override hydra/env: null

data:
  path: null # with none, a record is simulated from the model
  columns: null # names, or positions from 0; with none, every column of numbers but time
  time: null # the column or columns that hold it, or none; by default it is guessed
  start_time: null # of X_0; by default one usual step before the first row
  time_step: null # between the rows of a simulated record; by default 1
  inputs: null # columns that a model reads as u.NAME, and that are not observations
  inputs_path: null # a table of inputs with times of its own
  interpolation: null # between those times: linear (the default), held or constant
  missing: null # further marks of a missing value, such as [-99.99]
  transform: none # or log_return
  length: null # steps to simulate (the model's own choice, or 250), or to take from the file
  decimal: null # point or comma, where the file leaves it in doubt
  header: null # false if the first row is data, and true if it holds names that are numbers
  sheet: null # of a workbook that has several, or a file in a zip file

seed: 0
output: null # with none, a new folder under outputs/
variants: {} # name: changes to model, filter or study; each is run, into one store
report: null # a paper's report in place of the study's own

defaults:
  - _self_
  - model: growth
  - filter: robust
  - study: particle_rate
  - cluster: local
  # Defaults that suit one study of one model.
  - optional pairing: ${study}-${model}
  - experiment: null

data:
  path: null # with none, a record is simulated from the model
  columns: null # names, or positions from 0; with none, every column of numbers but time
  transform: none # or log_return
  length: null # steps to simulate (the model's own choice, or 250), or to take from the file
  decimal: null # point or comma, where the file leaves it in doubt
  sheet: null # of a workbook that has several

seed: 0
output: null # with none, a new folder under outputs/
variants: {} # name: changes to model, filter or study; each is run, into one store
report: null # a paper's report in place of the study's own

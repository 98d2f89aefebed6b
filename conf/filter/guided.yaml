# Moves particles by the model's proposal, which sees the observation
defaults: [bootstrap, _self_]
name: guided

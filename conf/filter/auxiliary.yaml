# Resamples with a look at the next observation; guided too, if the model has a proposal
defaults: [bootstrap, _self_]
name: auxiliary

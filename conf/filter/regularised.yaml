# Adds noise after each resampling, for a model with little of its own. Its likelihood is biased
defaults: [bootstrap, _self_]
name: regularised
ess_threshold: 0.3
bandwidth: 1.0 # times N^(-1/(d+4)), in units of the cloud's own spread

# Draws the prediction again until the likelihoods reach gamma
defaults: [bootstrap, _self_]
name: robust
resampling: multinomial
gamma: 1.0e-4 # a number, or a list with one for each time
test: mean # or sum, of the particles' likelihoods
max_redraws: 100 # at one step; then it goes on with the last draw
alpha: identity # or uniform, a doubly stochastic matrix, or a file that holds one

# An epidemic with binomial flows, reported weekly with negative binomial noise
name: sir
beta: 3.6 # the rates of contact and of recovery, a week
gamma: 2.0
rho: 0.06 # the share of recoveries that is reported
eta: 0.61 # the share that is susceptible at first
population: 38000.0
infected: 10.0 # at first; with one, most outbreaks die out at once
size: 10.0 # of the reports' negative binomial law

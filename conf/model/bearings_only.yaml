# A ship seen only by its bearing
name: bearings_only
informed_start: true # draw the first position along the first bearing; false draws it from the prior
bearing_sd: 0.005
acceleration_sd: 0.001
first_mean: [0.0, 0.0, 0.4, -0.05] # of X_1: east, its velocity, north, its velocity
first_sd: [0.5, 0.005, 0.3, 0.01]

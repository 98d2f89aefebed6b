# A target heard by power sensors: for minimisation, and the mixture Kalman filter
name: sensor_tracking
sensors: # drawn in a square of 2,000 m
  - [380, -220]
  - [-730, 440]
  - [50, -380]
  - [-30, 780]
  - [870, -280]
  - [140, -360]
  - [190, -320]
  - [-220, 780]
  - [-550, 250]
  - [-830, 670]
acceleration_var: 0.1
noise_var: 1.0 # of each sensor, in dB²
outlier_chance: 0.0 # of an impulse in the simulated noise, of which the filter knows nothing
outlier_sd: 20.0
forgetting: 0.99 # the rest is for minimisation: λ
propagation_sd: 40.0
first_point: [100.0, 200.0]
search_reach: 4000.0 # the reference search looks this far from the origin

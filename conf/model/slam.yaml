# A bicycle that maps landmarks by their range and bearing
name: slam
landmarks: # the map, which block_em estimates: 15 points drawn in a square of 45 m
  - [6.2, -10.4]
  - [-20.7, -21.8]
  - [14.1, 18.6]
  - [4.8, 10.3]
  - [2.0, 19.6]
  - [14.2, -22.4]
  - [16.1, -21.0]
  - [10.3, -14.6]
  - [16.3, 1.9]
  - [-9.0, -3.5]
  - [-21.2, -16.9]
  - [7.7, 6.6]
  - [5.2, -5.2]
  - [22.4, 21.6]
  - [8.3, 6.8]
controls: [[3.0, 0.1]] # speed and steering angle at each step, repeated: a circle of radius 15 m
first_pose: [0.0, -15.0, 0.0]
time_step: 0.1
wheelbase: 1.5
sensing_radius: 15.0
speed_sd: 0.5
steering_sd: 0.05235987755982988 # π / 60
range_sd: 0.5
bearing_sd: 0.05235987755982988
range_bearing_cov: 0.01

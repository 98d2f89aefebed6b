"""The error of a block's smoothed statistic, for each number of particles and block length."""

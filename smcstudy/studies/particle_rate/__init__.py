"""The filter's error on one record, for each number of particles."""

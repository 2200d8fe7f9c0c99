"""The safety filter: the planned tuner, set to find the nearest action from which it can stop."""

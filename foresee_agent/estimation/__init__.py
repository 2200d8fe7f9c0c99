"""Estimating what is not observed, and what that means for a plan.

Notation:

    s        what the problem declares: the model's state, and the constants if any is uncertain
    θ        how the plant deviates from its model: offsets, input gains and delay
    y        an observation, with noise of covariance V
    P        the covariance of the estimate's error
    W        the covariance that one step of the model adds
    A, C     the Jacobians of the next s and of y
    d        the declared delay, in steps
"""

"""Estimating what is not observed, and what that means for a plan.

Notation:

    s        the estimated vector: the model's state, and then the constants if any is uncertain
    y        an observation, with noise of covariance V
    P        the covariance of the estimate's error, (s, s)
    W        the covariance that one step of the model adds, (s, s)
    A, C     the Jacobians in s of the next s and of y
    d        the delay, in steps
"""

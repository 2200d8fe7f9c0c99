"""The tuner of the `planned` policy: a Gauss-Newton SQP with a line search and a warm start.

n, m, z     the numbers of states, of inputs, and of both; z = (x, u) is also the vector
H           the horizon, in steps; step k leads from xₖ under uₖ to xₖ₊₁, and is a stage but for strides
r           the number of rows, or constrained values; 2r is lower bounds, then upper bounds
F, K, P     a stage's Jacobian (n, z), its gain (m, n), and the cost to go's Hessian (n, n)
slack       from a row's mean to its bound; its margin is slack - β sd, safe at >= 0
back-off    the margin that is aimed for; a shortfall is what a margin lacks of it
"""

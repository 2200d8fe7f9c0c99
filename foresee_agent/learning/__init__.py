"""Learning what the prior gets wrong: from logs, by exploring, and online.

    x⁺ = prior(x, u) + trend (z, step) + GP(z) + C h + noise,    h⁺ = A h + B s

    x (n,), u (m,)   the state and the input; z = (x, u), of size d = n + m
    step (n,)        the prior's change of the state
    error (n,)       the next state less the prior's mean
    miss (n,)        the next state less the learned model's mean
    s (p,)           the signals (error, step, u) that drive the memory
    h (q,)           the memory's hidden states
    N, M, H          the rows of a log, the GP's inducing points, and the horizon

`stages.fit_log` is one whole fit.
"""

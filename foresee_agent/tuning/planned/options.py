"""The planned tuner's constants. All are heuristics."""

from typing import NamedTuple


class Options(NamedTuple):
    """They are folded into the compiled code."""

    # The line search, and the Levenberg-Marquardt damping.
    shortest_step: float = 0.02  # after which no shorter one is tried
    poor_ratio: float = 0.25  # of the actual to the predicted reduction
    damping_factor: float = 4.0
    least_damping: float = 0.03
    most_damping: float = 100.0
    multiplier_lag: float = 0.3  # multipliers and gains move each other, and would oscillate
    proximal: float = 0.05  # lets a linear cost move an input 20 ranges, so that it reaches a bound
    # Stopping and restarts.
    catch_up: float = 5.0  # a restart is dropped if it is behind by so many predicted reductions
    negligible_cost: float = 1e-10  # of the episode's largest cost
    stuck_end: float = 0.5  # a stuck plan's last stage costs more than this of its mean stage
    stuck_mean: float = 0.5  # and its mean path causes more than this of its cost
    first_starts: float = 2.0  # cold starts in an episode's first step
    first_starts_if_stuck: float = 7.0
    later_starts: float = 3.0
    least_interval: float = 4.0  # steps between restarts, which doubles while they do not help
    most_interval: float = 32.0
    early_multiplier: float = 0.1  # of the later ones; below this, an obstacle is still ahead
    half_periods: float = 3.0  # the most half periods of a guessed input in the horizon
    squareness: float = 3.0  # the amplitude of its cosine, which is clipped at 1
    amplitude_range: float = 30.0  # from the strongest guess to the weakest
    # Kinks.
    smoothing_levels: int = 3  # each is solved from the last, and then the exact problem is
    widest_smoothing: float = 0.05  # of a typical move; it joins kinks that lie so near each other
    narrowing: float = 4.0  # from one level to the next; Newton's method converges across that
    exact_share: float = 0.25  # of the iterations, for the usual starts before any smoothing
    least_exact: float = 20.0  # iterations, so that a tight limit goes to the exact problem
    # The merit. Its weights are in units of the cost, for each constraint scale.
    most_weight: float = 1e4
    most_weight_per_sd: float = 3.0  # of a row's largest; more makes inputs violent, not safer
    certain: float = 1e-3  # of that largest standard deviation; a row with less has no spread
    backoff_weight: float = 0.1  # small, so that a good step may use some of the back-off
    violation_weight: float = 10.0
    economic_weight: float = 0.003  # of both, where no gain draws a curved path back to its bound
    infeasible_cost: float = 0.1  # what a feasible plan may cost more and still be preferred
    most_repair: float = 1e3  # the most that a violation adds to the unit, in costs
    least_variance: float = 0.01  # the share of a row's variance that new gains leave
    # A typical move, against the move that would use up the whole cost.
    least_move: float = 0.03
    most_move: float = 3.0
    terminal_backoff: float = 1.5  # at the terminal cost's centre, against a plan's own
    # A forecast that costs so many times its linearisation has diverged; nonlinearity alone gives less.
    divergence: float = 3.0
    suspect_rise: float = 1.5  # of the cost in one control step; only then is divergence looked for
    linear_probe: float = 0.1  # of the spread; the model's nonlinearity is then 1% of what it was
    # Following a plan.
    followed_sds: float = 3.0  # from the plan's mean; a state is further once in 370 steps
    followed_move: float = 0.01  # of a typical move, for a plan without a spread
    kept_backoff: float = 0.5  # of a margin's; the rest covers the linearisation
    followed_loss: float = 0.01  # of a step's cost, that an old plan's action may add
    followed_share: float = 0.5  # of the horizon, after which too little of it is left
    first_interval: float = 2.0  # steps, before any loss has been measured
    same_model: float = 0.1  # of a step's noise; a loop that adapts quickly needs each new estimate
    least_noise: float = 1e-3  # of a typical move, for a model that has none
    same_constant: float = 0.05  # of its declared standard deviation; an estimate always moves
    # Gains and derivatives.
    most_correlation: float = 0.95  # with another state; beyond it, a state alone never moves far
    least_clearance: float = 1.0  # of an input from its bounds, in standard deviations
    wide_margin: float = 2.0  # standard deviations beyond its back-off; it relies on no feedback
    slack_growth: float = 1.2  # of an input's slack in one iteration, to make way for feedback
    most_restraint: float = 1e6  # an input with so many times its own curvature has no feedback
    slight_curvature: float = 0.05  # of the cost to go's; below this, mixed terms are not sampled
    narrow_secant: float = 0.02  # of a wide one, where the forecast has no spread

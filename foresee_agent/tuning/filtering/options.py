"""The safety filter's constants. All are heuristics, and none has a unit."""

from typing import NamedTuple


class FilterOptions(NamedTuple):
    # The length of a plan.
    time_scales: float = 1.6  # a cart needs √2 of them to stop from its highest speed
    time_constants: float = 6.0  # of an unstable mode, which takes long to leave its limit
    least_steps: int = 34
    most_steps: int = 384
    most_single_steps: int = 96  # where inputs cannot be held for a block
    single_steps: int = 10  # before the blocks
    blocks: int = 12
    most_blocks: int = 32
    block_angle: float = 1.0  # the most that a mode may grow or turn in a block, as |log λ| L
    # The terminal set.
    still: float = 0.01  # the largest drift, of a state's change per step
    input_backoff: float = 0.01  # of an input's range, for the LQR to remove that drift with
    state_backoff: float = 0.02  # of a state's move, by which it may wander meanwhile
    most_backoff: float = 10.0  # times those, where the model's noise hides so small a drift
    hidden_drift: float = 0.2  # of that noise's standard deviation
    # The margins.
    tightening: float = 0.01  # of a row's scale; the back-off is half as much again
    push: int = 10  # steps of full input, whose effect is a row's scale
    most_changes: float = 5.0  # the most that this effect can be, in changes per step
    band: float = 0.75  # the most that a row's scale can be, of the distance between its bounds
    model_error: float = 0.02  # of each state's drift, as a standard deviation
    # Times that, which the tightening covers too. To adapt to less would only unsettle a plan at its edge.
    tolerated: float = 2.5
    tried: float = 2.0  # standard deviations of an input in the data; uniform data reach 1.7
    least_untried: float = 0.1  # of an input's range; a smaller gap may be by chance
    most_untried: float = 0.3  # of an input's range, that a plan leaves unused for that reason
    first_untried: float = 0.7  # of that, which a correction leaves unused too
    gain_sds: float = 2.0  # of an estimated gain, which a plan leaves unused; a risk of 0.025
    most_feedback: float = 0.35  # of an input's range, kept free at each of its bounds
    passing: float = 0.8  # of the back-off; with less, passes and corrections alternate
    settled: float = 0.5  # of the back-off, which the error of a linearisation may use up
    most_widening: float = 4.0  # of the tightening, which grows with a learned model's excess noise
    # The merit, in which a correction of an input's whole range costs one half.
    plan_weight: float = 0.01  # of a plan whose states all change as fast as they can
    most_weight: float = 1e4  # of a shortfall, for each row scale; above that of the drift
    least_weight: float = 0.3
    # Of an input's range; a smaller correction may be due to the plan's own cost. It is more than
    # the tightening, so that an action at its bound is tried.
    near: float = 0.015
    # The search.
    rows: int = 6  # a stage gives the QP its nearest bounds: so many, and two for each input
    saturated: float = 1e3  # the factor on the weight of an input at its bound, in the steering
    shortest_step: float = 0.15  # after which no shorter one is tried
    least_damping: float = 1.0  # in plan weights; a plan that changes less is better predicted
    most_damping: float = 1e3
    slight_shortfall: float = 0.05  # of the rows' sizes
    free_steps: int = 3  # full steps from a safe plan that need not lower the merit
    free_shortfall: float = 0.3  # of the rows' sizes; but they must lack less than this
    damping_factor: float = 10.0
    secant: float = 0.25  # of a move, where derivatives are missing or misleading
    starts: int = 4  # while no plan is safe, the iterations are shared among at least so many


OPTIONS = FilterOptions()

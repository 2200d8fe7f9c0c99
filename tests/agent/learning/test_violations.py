"""A log's transitions are judged as the steps of an episode are."""

import numpy as np
import pytest

from foresee_agent import Constraint, Transitions
from foresee_agent.learning.violations import violating
from foresee_agent.problem.constraints import as_checked
from foresee_bench.scoring import Scorer
from support import cart

JOINT = Constraint.linear([1.0, 0.0, 1.0], upper=1.0, on="input_and_state")
POSITIONS = np.array([[0.0, 0.6], [0.6, 0.0], [0.5, 0.5 + 1e-8]])  # before and after each step


def closing(x, t, constants):
    return constants[0] - t - x[0]


@pytest.mark.parametrize(
    ("row", "constants", "broken"),
    [
        (JOINT, None, [False, True, False]),
        (as_checked(JOINT), None, [True, False, False]),
        (Constraint(closing), [0.75], [False, False, True]),
    ],
)
def test_the_scorer_and_the_training_tally_agree(row, constants, broken):
    problem, states = cart(constraints=[row], constants=constants), POSITIONS[..., None] * [1, 0]
    data = Transitions(states[:, 0], np.full(3, 0.5), states[:, 1], 0.1 * np.arange(3))
    scorer, table = Scorer(problem), np.tile(constants or [], (2, 1))
    scored = [
        scorer.score(x, x, np.array([0.5]), following, step, table)["constraint_violation"]
        for step, (x, following) in enumerate(states, 1)
    ]
    assert violating(problem, data).tolist() == scored == broken

"""The planar quadrotor's Problem predicts what its env checks, under each disturbance."""

import numpy as np
import pytest

from foresee_envs import PlanarQuadrotor
from promise import CHANNELS, DRAWS, assert_predicted, disturbance, every_form

X, U = np.array([0.2, 0.6, 1.0, -0.4, 0.2, 0.3]), np.array([0.15, 0.16])
SIZES = {"observation": (6, 0.01), "action": (2, 0.001), "dynamics": (2, 0.01)}


def stepped(disturbances, count):
    # The last row's values are the noisy input's distances below 0.
    watch = {
        "constraint_form": "linear_constraint",
        "constrained_variable": "input",
        "A": [[-1, 0], [0, -1]],
        "b": [0, 0],
    }
    env = PlanarQuadrotor(
        ctrl_freq=20, pyb_freq=1000, init_state=X, seed=0, disturbances=disturbances,
        constraints=[*every_form(6, 2, 0.001), watch],
    )  # fmt: skip
    steps = []
    for _ in range(count):
        env.reset()
        obs, *_, info = env.step(U)
        steps.append((obs, env.state, -info["constraint_values"][-2:]))
    env.close()
    return env.problem(), steps


@pytest.mark.filterwarnings("ignore:ignoring the mask")
@pytest.mark.parametrize("channel", CHANNELS)
def test_every_row_is_predicted(channel, x64):
    calm, (still,) = stepped({}, 1)
    problem, steps = stepped({channel: disturbance("sum", *SIZES[channel])}, DRAWS)
    assert_predicted(problem, calm, X, U, steps, still)


def test_a_periodic_disturbances_mask_is_ignored_with_a_notice():
    wave = {"disturbance_func": "periodic", "scale": 0.1, "mask": [1, 0, 0, 0, 0, 0]}
    with pytest.warns(UserWarning, match="ignoring the mask of a periodic disturbance"):
        env = PlanarQuadrotor(disturbances={"observation": [wave]})
    assert (env.reset(seed=0)[0] != env.state).all()
    env.close()

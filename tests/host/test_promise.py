"""We predict the quantity that the host checks, for each disturbance, channel and constraint form."""

import numpy as np
import pybullet
import pytest
from safe_control_gym.utils.registration import get_config, make

from foresee_agent.config.merging import merged
from foresee_agent.host.faults import undamped
from foresee_agent.host.reading import read_problem
from foresee_envs import PlanarQuadrotor
from promise import CHANNELS, DRAWS, KINDS, assert_kept, assert_predicted, disturbance, every_form

pytestmark = pytest.mark.filterwarnings("ignore:ignoring the mask", "ignore:.*precision lowered")

MOVING = {"init_x": 0.2, "init_x_dot": 0.6, "init_theta": 0.3, "init_theta_dot": 0.3}
FLYING = MOVING | {"init_z": 1.0, "init_z_dot": -0.4}
TURNED = {"init_y_dot": 0.5, "init_phi": -0.3, "init_psi": 0.5}
# The task, its changes, an input, and the sizes of the state, of the force and of a small input.
SYSTEMS = {
    "cartpole": ("cartpole", {"init_state": MOVING}, [1.0], 4, 2, 0.3),
    "1D": ("quadrotor", {"quad_type": 1, "init_state": {"init_x": 1.0}}, [0.3], 2, 1, 1e-3),
    "2D": ("quadrotor", {"quad_type": 2, "init_state": FLYING}, [0.15, 0.16], 6, 2, 1e-3),
    "3D": (
        "quadrotor",
        {
            "quad_type": 3,
            "init_state": FLYING | TURNED,
            "rew_state_weight": [1],
            "task_info": {"stabilization_goal": [0, 0, 1], "stabilization_goal_tolerance": 0},
        },
        [0.07, 0.071, 0.072, 0.07],
        12,
        3,
        1e-3,
    ),
}


def stepped(system, disturbances, count, rate):
    """The problem, the start, and draws of one step from it."""
    task, changes, u, n, _, scale = SYSTEMS[system]
    common = {"ctrl_freq": 25, "pyb_freq": rate, "randomized_init": False, "seed": 0}
    common |= {"constraints": every_form(n, len(u), scale), "disturbances": disturbances}
    env = undamped(make(task, **merged(get_config(task), common | changes)))
    problem, rows, env.constraints = read_problem(env, {}), env.constraints.constraints, None
    env.reset()  # without the rows, since its own check crashes on those on input and state
    start, world, steps = env.state.copy(), pybullet.saveState(env.PYB_CLIENT), []
    for _ in range(count):
        pybullet.restoreState(world, physicsClientId=env.PYB_CLIENT)
        if task == "quadrotor":
            env._update_and_store_kinematic_information()
        obs = env.step(np.array(u))[0]
        steps.append((obs, env.state.copy(), env.current_noisy_physical_action))
    assert_same_rows(problem, rows, env)
    env.close()
    return problem, start, steps


def assert_same_rows(problem, rows, env):
    """Our rows, with the bounds folded out of them, are as far from their limits as the host's."""
    x, u = env.state, env.current_noisy_physical_action
    theirs = np.concatenate(
        [
            np.atleast_1d(c.sym_func(np.r_[x, u]))
            if c.constrained_variable == "input_and_state"
            else c.get_value(env)
            for c in rows
        ]
    )
    lower, upper = problem.declared.checked_bounds
    ours = [lower - u, u - upper]
    for c in problem.constraints:
        value = np.atleast_1d(c.function(c.variable(x, u, np)))
        ours += [c.lower - value, value - c.upper]
    ours = np.concatenate(ours)
    assert np.abs(ours[np.isfinite(ours), None] - theirs).min(axis=1).max() < 1e-6
    assert ours.max() == pytest.approx(theirs.max(), abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("system", SYSTEMS)
def test_every_row_is_predicted(system, channel, kind, x64):
    _, _, u, n, forces, scale = SYSTEMS[system]
    sizes = {"observation": (n, 0.01), "action": (len(u), scale), "dynamics": (forces, scale)}
    if (system, channel) == ("1D", "dynamics") and np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        pytest.skip("the host's own step crashes, turning an array into a float")
    # One draw has no sampling error to hide the simulator's, so it takes finer physics.
    count, rate = (1, 10_000) if kind == "step" else (DRAWS, 1000)
    calm, x, (still,) = stepped(system, None, 1, rate)
    noise = {channel: disturbance(kind, *sizes[channel])}
    problem, _, steps = stepped(system, noise, count, rate)
    assert_predicted(problem, calm, x, np.array(u), steps, still)


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize(
    "event",
    [
        {"disturbance_func": "step", "step_offset": 3},
        {"disturbance_func": "step"},
        {"disturbance_func": "impulse", "step_offset": 0},
    ],
)
def test_an_event_is_not_foreseen(channel, event):
    theirs = make("quadrotor", **get_config("quadrotor") | {"disturbances": {channel: [event]}})
    for problem in (
        read_problem(theirs, {}),
        PlanarQuadrotor(disturbances={channel: [event]}).problem(),
    ):
        declared = problem.declared
        assert (declared.observation_mean, declared.input_mean, declared.push) == (None,) * 3
    theirs.close()


@pytest.mark.parametrize(
    "spec",
    [
        {"disturbance_func": "periodic", "scale": 0.1, "mask": [1, 0, 0, 0, 0, 0]},
        {"disturbance_func": "step", "magnitude": 0.1, "step_offset": 1},
        {"disturbance_func": "impulse", "magnitude": 0.1, "step_offset": 1, "duration": 2},
    ],
)
def test_our_quadrotor_disturbs_the_same_entries_at_the_same_steps(spec):
    config = PlanarQuadrotor.defaults()["task_config"] | {"disturbances": {"observation": [spec]}}
    disturbed = []
    for env in (make("quadrotor", **get_config("quadrotor") | config), PlanarQuadrotor(**config)):
        disturbed.append([env.reset(seed=0)[0] != env.state])
        disturbed[-1] += [env.step(np.full(2, 0.14))[0] != env.state for _ in range(4)]
        env.close()
    assert np.any(disturbed) and np.array_equal(*disturbed)


@pytest.mark.parametrize("scenario", ["noisy_motors", "biased_sensor"])
def test_the_agent_keeps_its_promise(scenario):
    assert_kept("foresee", "quadrotor", scenario)

import numpy as np
import pytest

from foresee_agent import ConfigError
from foresee_envs import PlanarQuadrotor
from support import FIXTURES

HOVER = np.full(2, 0.027 * 9.8 / 2)
ALOFT = {"init_state": {"init_x": 0.0, "init_z": 1.0}}


def after(actions, seed=0, **config):
    with PlanarQuadrotor(**config) as env:
        env.reset(seed=seed)
        return [env.step(action) for action in actions]


def test_the_five_step_check_in_any_physics_client():
    wanted = [-0.939248, 0.480973, 0.260274, 1.008918, 0.252083, 0.999997]
    with PlanarQuadrotor() as other:
        other.reset()
        np.testing.assert_allclose(after([[0.16, 0.161]] * 5)[-1][0], wanted, atol=1e-5)


def test_it_follows_a_recording_of_the_hosts_quadrotor():
    recorded = np.load(FIXTURES / "host_transitions.npz")
    for x, u, following in zip(
        recorded["state"], recorded["action"], recorded["next_state"], strict=True
    ):
        np.testing.assert_allclose(after([u], init_state=x)[0][0], following, atol=1e-4)


def test_both_costs():
    x, reward = after([[0.16, 0.17]])[0][:2]
    distance = np.array([10, 1, 10, 1, 1, 1]) @ (x - [0, 0, 1, 0, 0, 0]) ** 2 + 0.1 * np.sum(
        ([0.16, 0.17] - HOVER) ** 2
    )
    assert reward == pytest.approx(-distance / 2)
    assert np.log(after([[0.16, 0.17]], cost="rl_reward")[0][1]) == pytest.approx(-distance)


def test_a_force_acts_at_the_centre_of_mass():
    push = {
        "dynamics": [
            {"disturbance_func": "impulse", "magnitude": 0.027, "mask": [1, 0], "step_offset": 1}
        ]
    }
    speeds = [step[0][[1, 3, 5]] for step in after([HOVER] * 3, disturbances=push, **ALOFT)]
    np.testing.assert_allclose(speeds, [[0, 0, 0], [0.1, 0, 0], [0.1, 0, 0]], atol=1e-6)


@pytest.mark.parametrize("place", ["observation", "action", "dynamics"])
def test_declared_noise_is_the_noise_that_happens(place, x64):
    with PlanarQuadrotor(
        disturbances={place: [{"disturbance_func": "white_noise", "std": 0.002}]}, **ALOFT
    ) as env:
        problem, seen = env.problem(), []
        for seed in range(300):
            env.reset(seed=seed)
            seen.append(env.step(HOVER)[0])
    declared = problem.observation_cov + np.asarray(problem.prior(problem.reference[0], HOVER).cov)
    np.testing.assert_allclose(
        np.std(seen, axis=0), np.sqrt(np.diag(declared)), rtol=0.25, atol=1e-6
    )


def test_payload_and_inertial_properties():
    speeds = [
        step[0][3] for step in after([HOVER] * 2, payload={"step": 1, "fraction": 0.25}, **ALOFT)
    ]
    np.testing.assert_allclose(speeds, [0, -0.196], atol=1e-6)
    assert after([HOVER], inertial_prop=[0.054, 1.4e-5], **ALOFT)[0][0][3] == pytest.approx(-0.49)


def test_constraints_violations_and_early_ends():
    circle = {
        "constraint_form": "quadratic_constraint",
        "constrained_variable": "state",
        "P": [[1.0]],
        "b": 0.81,
        "active_dims": 2,
    }
    _, _, ended, _, info = after([HOVER], constraints=[circle], done_on_violation=True, **ALOFT)[0]
    assert (
        ended
        and info["constraint_violation"]
        and info["constraint_values"] == pytest.approx([0.19])
    )
    assert (
        after([[0.25, 0.25]])[0][4]["constraint_violation"]
        and not after([HOVER])[0][4]["constraint_violation"]
    )
    assert after([HOVER], init_state={"init_x": 1.99, "init_x_dot": 1.0})[0][2]
    assert after([[0.06, 0.06]] * 5)[-1][0][2] == pytest.approx(-0.0375, abs=2e-3)  # on the ground


def test_normalised_actions_and_goal_extended_tracking():
    circle = {
        "trajectory_type": "circle",
        "trajectory_plane": "xz",
        "trajectory_position_offset": [0, 1],
        "trajectory_scale": 0.5,
    }
    obs = after(
        [[0, 0]],
        normalized_rl_action_space=True,
        cost="rl_reward",
        obs_goal_horizon=2,
        task="traj_tracking",
        task_info=circle,
        **ALOFT,
    )[0][0]
    angle = 2 * np.pi * 0.2 / 3
    assert obs.shape == (18,) and obs[3] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(obs[[6, 8]], [0.5 * np.cos(angle), 1 + 0.5 * np.sin(angle)])


def test_the_start_is_drawn_from_the_given_ranges():
    ranges = {"init_x": {"distrib": "uniform", "low": 0.2, "high": 0.3}}
    with PlanarQuadrotor(randomized_init=True, init_state_randomization_info=ranges) as env:
        starts = np.array([env.reset(seed=seed)[0] for seed in range(20)])
    assert ((starts[:, 0] > -0.8) & (starts[:, 0] < -0.7)).all() and starts[:, 0].std() > 0.01


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"quad_type": 3}, "quad_type: 3 is not supported"),
        ({"physics": "dyn"}, "physics: 'dyn' is not supported"),
        ({"adversary_disturbance": "action"}, "adversary_disturbance: 'action' is not supported"),
        ({"record": True}, "unknown key 'record'"),
        ({"pyb_freq": 245}, "expected a multiple of ctrl_freq"),
        (
            {"disturbances": {"action": [{"disturbance_func": "white_noise", "std": [1, 2, 3]}]}},
            "disturbances.action.0.std: expected 1 or 2",
        ),
        (
            {
                "randomized_init": True,
                "init_state_randomization_info": {"init_x": {"distrib": "spawn"}},
            },
            "unknown distribution",
        ),
    ],
)
def test_what_is_unsupported_is_refused_by_name(config, message):
    with pytest.raises(ConfigError, match=message):
        PlanarQuadrotor(**config)

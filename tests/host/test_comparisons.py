import numpy as np
import pytest
from safe_control_gym.utils.registration import get_config, make

from foresee_agent.config.merging import merged
from foresee_agent.host import faults
from foresee_envs import PlanarQuadrotor
from support import flights, foresee, metrics

WALL = PlanarQuadrotor.defaults()["task_config"]
HEAVY = {
    "cartpole": {"pole_length": 0.75, "pole_mass": 0.15, "cart_mass": 1.5},
    "quadrotor": {"M": 0.0405, "Ixx": 2.1e-5, "Iyy": 2.1e-5, "Izz": 3.255e-5},
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {
            "cost": "rl_reward",
            "normalized_rl_action_space": True,
            "obs_goal_horizon": 1,
            "use_constraint_penalty": True,
            "constraint_penalty": 2,
        },
        {
            "inertial_prop": {"M": 0.03, "Iyy": 2e-5},
            "disturbances": {
                "action": [
                    {
                        "disturbance_func": "impulse",
                        "magnitude": 0.02,
                        "step_offset": 0,
                        "duration": 4,
                        "decay_rate": 0.5,
                    }
                ]
            },
        },
        *(
            {
                "task": "traj_tracking",
                "cost": "rl_reward",
                "obs_goal_horizon": 20,
                "task_info": {
                    "trajectory_type": kind,
                    "num_cycles": 1,
                    "trajectory_plane": plane,
                    "trajectory_position_offset": [0.2, 1],
                    "trajectory_scale": 0.5,
                },
            }
            for kind, plane in (("circle", "zx"), ("square", "xz"), ("figure8", "xz"))
        ),
    ],
)
def test_planar_quadrotor_follows_the_hosts(changes):
    rng = np.random.default_rng(0)
    for _ in range(5):
        names = ["init_x", "init_x_dot", "init_z", "init_z_dot", "init_theta", "init_theta_dot"]
        start = dict(zip(names, (rng.uniform(-0.5, 0.5, 6) + np.eye(6)[2]).tolist(), strict=True))
        config = merged(WALL, changes | {"init_state": start})
        theirs, ours = (
            faults.undamped(make("quadrotor", **get_config("quadrotor") | config)),
            PlanarQuadrotor(**config),
        )
        np.testing.assert_allclose(ours.reset()[0], theirs.reset()[0], atol=1e-6)
        for _ in range(2):
            action = ours.from_physical(rng.uniform(0.1, 0.22) + rng.uniform(-0.005, 0.005, 2))
            a, b = ours.step(action), theirs.step(action)
            np.testing.assert_allclose(a[0], b[0], atol=1e-4)
            np.testing.assert_allclose(
                a[-1]["constraint_values"], b[-1]["constraint_values"], atol=1e-4
            )
            assert a[1] == pytest.approx(b[1], rel=1e-3) and a[-1]["mse"] == pytest.approx(
                b[-1]["mse"], rel=1e-3
            )
        theirs.close(), ours.close()


def test_on_the_wall_we_cost_no_more_than_the_hosts_gp_mpc(tmp_path):
    for algo in ("foresee", "gp_mpc"):
        assert (
            foresee("run", "--algo", algo, "--task", "quadrotor", "--output_dir", tmp_path / algo)
            == 0
        )
    ours, theirs = metrics(tmp_path / "foresee"), metrics(tmp_path / "gp_mpc")
    assert (
        ours["episodes"][0]["violations"] == 0
        and ours["episodes"][0]["cost"] <= theirs["episodes"][0]["cost"] < 62
    )
    assert set(theirs["workarounds"]) == {faults.UNDAMPED, faults.GPYTORCH, faults.TRAINED}


def test_the_runner_gives_the_hosts_mpc_its_known_cost():
    assert flights("mpc", "quadrotor", prior_info=None)[0]["cost"] == pytest.approx(59.75, abs=0.02)


@pytest.mark.parametrize("algo", ["linear_mpc", "lqr", "ilqr", "pid"])
def test_the_hosts_other_controllers_hold_a_hover(algo):
    task = {"ctrl_freq": 60, "episode_len_sec": 2, "init_state": {"init_x": -0.05, "init_z": 0.95}}
    (flown,) = flights(algo, "quadrotor", task_config=task, prior_info=None)
    assert flown["failure"] is None and flown["final_error"] < 0.05


def test_a_failing_host_solver_prints_nothing(capfd):
    (flown,) = flights("linear_mpc", "quadrotor")
    said = capfd.readouterr()
    assert flown["failure"] and "qpsol" not in said.out + said.err


@pytest.mark.filterwarnings("ignore:ignoring keys")
@pytest.mark.parametrize("goal", ["stab", "track"])
@pytest.mark.parametrize("system", ["cartpole", "quadrotor_2D", "quadrotor_3D"])
def test_the_stock_tasks(system, goal, examples):
    task = system.split("_")[0]
    files = [
        examples / "mpc/config_overrides" / system / f"{prefix}{system}_{goal}.yaml"
        for prefix in ("", "mpc_")
    ]
    for prior, allowance in ((None, 1.05), (HEAVY[task], 1.0)):
        ours, theirs = (
            flights(algo, task, seed=1, files=files, prior_info={"prior_prop": prior})[0]
            for algo in ("foresee", "mpc")
        )
        assert ours["failure"] is None and ours["violations"] == 0
        assert ours["cost"] < allowance * theirs["cost"]


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ("task_config.ctrl_frq=10", "did you mean 'ctrl_freq'"),
        ("task_config.inertial_prop.M=-1", "inertial_prop.M: expected greater than 0"),
        ("algo_config.horizn=3", "did you mean 'horizon'"),
    ],
)
def test_keys_that_the_host_would_swallow_are_refused(pair, message, tmp_path, capsys):
    assert (
        foresee(
            "run",
            "--algo",
            "mpc",
            "--task",
            "quadrotor",
            "--kv_overrides",
            pair,
            "--output_dir",
            tmp_path,
        )
        == 2
    )
    assert message in capsys.readouterr().err


def test_the_hosts_controllers_refuse_a_users_task(tmp_path, capsys):
    assert foresee("run", "--algo", "lqr", "--task", "tasks:tank", "--output_dir", tmp_path) == 2
    assert "needs a task in its form" in capsys.readouterr().err

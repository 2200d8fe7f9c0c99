import importlib
import re
import subprocess
from functools import partial

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from safe_control_gym.controllers.base_controller import BaseController
from safe_control_gym.envs.benchmark_env import BenchmarkEnv
from safe_control_gym.envs.constraints import GENERAL_CONSTRAINTS
from safe_control_gym.experiments.base_experiment import BaseExperiment
from safe_control_gym.math_and_models.symbolic_systems import SymbolicModel
from safe_control_gym.utils.registration import get_config, make

import foresee_agent
import foresee_envs
from foresee_agent.config.merging import merged
from foresee_agent.config.settings import FullSettings
from foresee_agent.host.faults import undamped
from foresee_agent.host.reading import read_problem
from support import COMMAND, ENV, ROOT, run_examples

WALL = foresee_envs.PlanarQuadrotor.defaults()


def env_func(task="quadrotor", **changes):
    return partial(
        make,
        task,
        **merged(
            merged(get_config(task), WALL["task_config"] if task == "quadrotor" else {}), changes
        ),
    )


def evaluate(make_env, controller, episodes=1, **more):
    experiment = BaseExperiment(undamped(make_env()), controller, **more)
    data, found = experiment.run_evaluation(n_episodes=episodes, verbose=False)
    experiment.close()
    return data, found


def test_importing_twice_is_harmless_and_the_default_yaml_says_the_defaults():
    importlib.reload(foresee_agent), importlib.reload(foresee_envs)
    assert FullSettings.parse(get_config("foresee")) == FullSettings()


def test_the_whole_life_of_a_controller(tmp_path):
    first, second = (make("foresee", env_func(), **WALL["algo_config"]) for _ in range(2))
    assert isinstance(first, BaseController)
    experiment = BaseExperiment(undamped(env_func()()), first, train_env=env_func()())
    experiment.launch_training()
    experiment.save(str(tmp_path / "model.pt"))
    data, found = experiment.run_evaluation(n_episodes=2, verbose=False)
    experiment.close()
    assert found["failure_rate"] == 0 and -found["average_return"] <= 60.9
    assert (data["action"][0] == data["action"][1]).all()
    reported = data["controller_data"]
    assert reported["cov"][1].shape == (30, 11, 6, 6) and set(reported["status"][1]) == {"feasible"}
    second.load(str(tmp_path / "model.pt"))
    assert (evaluate(env_func(), second)[0]["action"][0] == data["action"][0]).all()


def test_normalised_actions_and_goal_extended_observations_without_learn():
    make_env = env_func(normalized_rl_action_space=True, cost="rl_reward", obs_goal_horizon=1)
    data, found = evaluate(make_env, make("foresee", make_env, **WALL["algo_config"]))
    assert data["obs"][0].shape == (31, 12) and found["failure_rate"] == 0
    np.testing.assert_allclose(data["state"][0][-1], [0, 0, 1, 0, 0, 0], atol=0.03)


def test_additional_constraints_and_the_prior_coefficient():
    slow = {
        "constraint_form": "bounded_constraint",
        "constrained_variable": "state",
        "active_dims": 3,
        "lower_bounds": [-0.5],
        "upper_bounds": [0.5],
    }
    true = {"prior_prop": {"M": 0.027, "Iyy": 1.4e-5}}
    controller = make(
        "foresee", env_func(), additional_constraints=[slow], prior_info=true, prior_param_coeff=1.5
    )
    assert controller.env.symbolic.quad_mass == pytest.approx(0.0405)
    assert 0.45 < evaluate(env_func(), controller)[0]["state"][0][:, 3].max() <= 0.5


def test_every_constraint_form_and_declared_noise_is_read(x64):
    specs = [
        {
            "constraint_form": "abs_bound",
            "constrained_variable": "state",
            "bound": 0.3,
            "active_dims": 2,
        },
        {
            "constraint_form": "bounded_constraint",
            "constrained_variable": "state",
            "lower_bounds": [-1, -3.4e38],
            "upper_bounds": [np.inf, 2],
            "active_dims": [3, 0],
        },
        {
            "constraint_form": "quadratic_constraint",
            "constrained_variable": "state",
            "P": [[1, 0.5], [0.5, 2]],
            "b": 1.0,
            "active_dims": [0, 1],
        },
        {
            "constraint_form": "linear_constraint",
            "constrained_variable": "input_and_state",
            "A": [[1, 2]],
            "b": [0.5],
            "active_dims": [1, 4],
        },
        {
            "constraint_form": "linear_constraint",
            "constrained_variable": "input",
            "A": [[-2]],
            "b": [6],
        },
    ]
    noise = {
        "observation": [{"disturbance_func": "white_noise", "std": 0.1, "mask": [1, 0, 1, 0]}],
        "action": [{"disturbance_func": "uniform", "low": -3.0, "high": 3.0}],
    }
    env = env_func("cartpole", constraints=specs, disturbances=noise)()
    problem, x, u = read_problem(env, {}), np.array([0.3, -0.8, 0.1, 0.6]), np.array([0.7])
    for ours, theirs in zip(problem.constraints, env.constraints.constraints[:4], strict=True):
        value = np.asarray(ours(x, u))
        assert np.max([ours.lower - value, value - ours.upper]) == pytest.approx(
            np.max(theirs.sym_func(ours.variable(x, u, np)))
        )
    assert np.ravel(problem.input_bounds).tolist() == [-3, 10] and problem.input_cov.item() == 3
    np.testing.assert_allclose(np.diag(problem.observation_cov), [0.01, 0, 0.01, 0])
    np.testing.assert_allclose(
        problem.dynamics(x, u, 0).mean,
        env.symbolic.fd_func(x0=x, p=u)["xf"].full().ravel(),
        atol=1e-4,
    )
    with pytest.raises(foresee_agent.ConfigError, match="did you mean 'pole_mass'"):
        read_problem(env, {"pole_mas": 1.0})
    env.close()


class Slider(BenchmarkEnv):
    """A user's env: a mass with drag, which its prior leaves out."""

    AVAILABLE_CONSTRAINTS = GENERAL_CONSTRAINTS
    X_GOAL, Q, R = np.array([1.0, 0.0]), np.diag([5.0, 0.1]), np.array([[0.01]])

    def __init__(self, **config):
        super().__init__(**config)
        self._setup_symbolic()

    def _setup_symbolic(self, prior_prop=None, **_):
        v = {
            name: ca.MX.sym(name, *size)
            for name, size in {
                "X": (2,),
                "U": (1,),
                "Xr": (2,),
                "Ur": (1,),
                "Q": (2, 2),
                "R": (1, 1),
            }.items()
        }
        dynamics = {"dyn_eqn": ca.vertcat(v["X"][1], v["U"]), "obs_eqn": v["X"], "vars": v}
        self.symbolic = SymbolicModel(
            dynamics, {"cost_func": ca.sumsqr(v["X"]), "vars": v}, self.CTRL_TIMESTEP
        )

    def _set_action_space(self):
        self.action_space = gym.spaces.Box(-3, 3, (1,))

    def _set_observation_space(self):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def normalize_action(self, action):
        return action

    denormalize_action = normalize_action

    def _preprocess_control(self, action):
        self.current_physical_action = self.current_noisy_physical_action = (
            self.current_clipped_action
        ) = action
        return action

    def reset(self, seed=None):
        self.before_reset(seed)
        self.state = np.zeros(2)
        return self.after_reset(self.state, {})

    def step(self, action):
        push = self.before_step(action)[0] - 0.5 * self.state[1]
        self.state = self.state + self.CTRL_TIMESTEP * np.array([self.state[1], push])
        return self.after_step(self.state, 0.0, False, {"mse": (self.state[0] - 1) ** 2})


def test_a_users_own_benchmark_env():
    limit = {
        "constraint_form": "linear_constraint",
        "constrained_variable": "state",
        "A": [[0, 1]],
        "b": [0.6],
    }
    make_env = partial(Slider, ctrl_freq=10, constraints=[limit])
    data, found = evaluate(make_env, make("foresee", make_env))
    assert found["failure_rate"] == 0 and data["state"][0][:, 1].max() > 0.55
    assert data["state"][0][-1, 0] == pytest.approx(1, abs=0.01)


def test_a_users_own_env_may_have_properties_of_any_sign():
    class Dragging(Slider):
        def _setup_symbolic(self, prior_prop=None, **_):
            super()._setup_symbolic()
            self.given = {key: (prior_prop or {}).get(key) for key in ("M", "drag")}

    given, ignored = {"M": 0, "drag": -0.5}, {"use_linear_prior": False, "plot_trained_gp": True}
    with pytest.warns(UserWarning, match="solvers: plot_trained_gp, use_linear_prior"):
        controller = make("foresee", Dragging, prior_info={"prior_prop": given}, **ignored)
    assert controller.env.given == given
    for task, key in (("quadrotor", "Iyy"), ("cartpole", "pole_length")):
        with pytest.raises(foresee_agent.ConfigError, match=f"{key}: expected greater than 0"):
            make("foresee", env_func(task), prior_info={"prior_prop": {key: 0}})


def test_damping_is_switched_off_only_where_pybullet_moves_the_quadrotor():
    for physics, patched in (("pyb", True), ("pyb_drag", True), ("dyn", False)):
        env = env_func(physics=physics)()
        assert ("reset" in vars(undamped(env))) == patched
        env.close()


def test_behind_a_safety_filter():
    limits = {
        "constraint_form": "default_constraint",
        "constrained_variable": "state",
        "upper_bounds": [2, 2, 0.2, 2],
        "lower_bounds": [-2, -2, -0.2, -2],
    }
    make_env = env_func(
        "cartpole",
        ctrl_freq=25,
        pyb_freq=500,
        episode_len_sec=3,
        cost="quadratic",
        seed=1,
        constraints=[
            limits,
            {"constraint_form": "default_constraint", "constrained_variable": "input"},
        ],
        task_info={"stabilization_goal": [0.3], "stabilization_goal_tolerance": 0},
    )
    guard = make("cbf", make_env, **get_config("cbf"))
    data, found = evaluate(make_env, make("foresee", make_env, r_mpc=[0.01]), safety_filter=guard)
    assert found["failure_rate"] == 0 and len(data["safety_filter_data"]["feasible"][0]) == 75


@pytest.mark.parametrize(
    ("algo", "task"),
    [
        ("lqr", "planar_quadrotor"),
        ("mpc", "planar_quadrotor"),
        ("lqr", "unicycle"),
        ("mpc", "unicycle"),
        ("lqr", "benchmark_2d"),
        ("mpc", "benchmark_2d"),
        ("foresee", "unicycle"),
    ],
)
def test_our_tasks_run_under_the_hosts_experiment(algo, task):
    make_env = env_func(task, seed=0)
    weights = {"q_mpc": np.diag(make_env().Q).tolist()} if algo == "mpc" else {}
    data, found = evaluate(
        make_env,
        make(
            algo,
            make_env,
            **get_config(algo) | weights | ({} if algo == "lqr" else {"horizon": 10}),
        ),
    )
    assert np.isfinite(found["average_return"]) and len(data["state"][0]) > 1
    if (algo, task) == ("mpc", "planar_quadrotor"):
        assert (
            -found["average_return"] == pytest.approx(59.75, abs=0.05)
            and data["info"][0][-1]["TimeLimit.truncated"]
        )


def test_the_hosts_script_runs_unchanged(examples, tmp_path):
    files = [
        examples / "mpc/config_overrides/cartpole" / f"{prefix}cartpole_stab.yaml"
        for prefix in ("", "mpc_")
    ]
    command = [
        *COMMAND,
        "host",
        examples / "mpc/mpc_experiment.py",
        "--algo",
        "foresee",
        "--task",
        "cartpole",
        "--overrides",
        *files,
    ]
    done = subprocess.run(
        command,
        env=ENV | {"MPLBACKEND": "Agg"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert -float(re.search(r"average_return: (\S+),", done.stdout)[1]) <= 1.05 * 224.14
    assert done.stderr.count("host's MPC solvers: solver, warmstart") == 1


def test_the_readmes_yaml_and_command(examples, tmp_path):
    readme = (ROOT / "README.md").read_text()
    (tmp_path / "ours.yaml").write_text(re.search(r"```yaml\n(.*?)```", readme, re.S)[1])
    for name in ("mpc_experiment.py", "config_overrides"):
        (tmp_path / name).symlink_to(examples / "mpc" / name)
    words = re.search(r"^foresee (host .*?)\n```", readme, re.S | re.M)[1].replace("\\", "").split()
    given = {"env": ENV | {"MPLBACKEND": "Agg"}, "cwd": tmp_path, "text": True}
    printed = subprocess.check_output([*COMMAND, *words], **given)
    assert -float(re.search(r"average_return: (\S+),", printed)[1]) <= 1.05 * 224.14


def test_the_manuals_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_examples("docs/safe-control-gym.md", tmp_path)["metrics"]
    assert found["failure_rate"] == 0 and found["average_length"] == 30

"""Where the host, the plugin and the runner must mean the same thing."""

from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import pytest
from safe_control_gym.experiments.base_experiment import BaseExperiment
from safe_control_gym.utils.registration import get_config, make
from scipy import stats

from foresee_agent.config.merging import merged
from foresee_agent.config.yaml_text import read_yaml
from foresee_agent.core.observations import APPLIED
from foresee_agent.host.reading import read_problem
from foresee_bench import algorithms, config, runner
from foresee_bench.plants import Plant
from foresee_envs import TASKS, PlanarQuadrotor
from support import flights

pytestmark = pytest.mark.filterwarnings("ignore:ignoring keys", "ignore:.*precision lowered")
WALL = PlanarQuadrotor.defaults()


def env_func(name, **changes):
    return partial(make, name, **merged(get_config(name), changes))


@pytest.mark.parametrize("task", ["cartpole", "planar_quadrotor"])
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_an_rl_agent_trains_and_flies_and_leaves_no_file(algo, task, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    brief = {"max_env_steps": 64, "rollout_batch_size": 1}
    brief |= {"rollout_steps": 64} if algo == "ppo" else {"max_buffer_size": 100}
    (flown,) = flights(algo, task, task_config={"episode_len_sec": 1}, **brief)
    assert np.isfinite(flown["cost"]) and not list(tmp_path.iterdir())


@pytest.mark.parametrize("algo", ["foresee", "cautious_mpc"])
def test_every_mpc_override_file_serves(algo, examples):
    files = [path for path in examples.rglob("*mpc*.yaml") if "mpsc" not in path.name]
    assert len(files) >= 20
    for path in files:
        system = path.parent.name
        goal = "track" if "track" in path.name else "stab"
        layers = [
            config.file_layer(file) for file in (path.with_name(f"{system}_{goal}.yaml"), path)
        ]
        given, task = read_yaml(path).get("algo_config", {}), system.split("_")[0]
        resolved = config.resolve([*layers, config.Layer("test", {"algo": algo, "task": task})])
        assert resolved["algo_config"]["horizon"] == given.get("horizon", 10), path
        if algo == "foresee":
            controller = make(algo, partial(make, task, **resolved["task_config"]), **given)
            assert (
                np.diag(controller.agent.problem.R)[0] == given.get("r_mpc", controller.env.R[0])[0]
            )
            controller.close()


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("task", ["quadrotor", "planar_quadrotor"])
def test_the_plugin_trains_on_what_the_runner_does(task, given):
    pushes = [
        {"disturbance_func": "step", "magnitude": 0.02, "step_offset": 8},
        {"disturbance_func": "impulse", "magnitude": 0.02, "step_offset": 3},
    ]
    events = {"disturbances": {"dynamics": pushes}}
    events |= {"payload": {"step": 5, "fraction": 0.3}} if task == "planar_quadrotor" else {}
    changes, algo = WALL["task_config"] | events, WALL["algo_config"] | {"train_samples": 40}
    plugin = make("foresee", env_func(task, **changes), **algo)
    env = env_func(task, **changes)() if given else plugin.env
    plugin.learn(env if given else None)
    run = {"algo": "cautious_mpc", "task": task, "task_config": changes, "algo_config": algo}
    with ExitStack() as stack:
        resolved = config.resolve([config.Layer("test", run)])
        theirs = runner.prepare(resolved, stack)[1].gp
    np.testing.assert_array_equal(plugin.agent.gp.inputs, theirs.inputs)
    np.testing.assert_array_equal(plugin.agent.gp.targets, theirs.targets)

    env.reset()  # the pushes are back, and they alone move it sideways
    assert [env.step(np.full(2, 0.1323))[0][1] for _ in range(10)][-1] > 0.02
    env.close(), plugin.close()


@pytest.mark.parametrize("task", TASKS)
def test_our_tasks_take_what_the_hosts_scripts_pass(task):
    start = env_func(task)(gui=False).reset()[0]
    with pytest.warns(UserWarning, match="has no window"):
        env = env_func(task)(
            gui=True, randomized_init=False, init_state=start, done_on_out_of_bound=True,
            normalized_rl_action_space=False, cost="quadratic", seed=1,
        )  # fmt: skip
    env.reset()
    assert (env.state == start).all()
    env.close()


@pytest.mark.parametrize("cost", ["quadratic", "rl_reward"])
@pytest.mark.parametrize("task", ["cartpole", "quadrotor", "planar_quadrotor"])
def test_the_reference_is_the_one_that_the_env_scores(task, cost):
    circle = {
        "trajectory_type": "circle", "num_cycles": 1, "trajectory_plane": "zx",
        "trajectory_position_offset": [0.5, 0], "trajectory_scale": 0.3,
    }  # fmt: skip
    env = env_func(
        task, task_info=circle, cost=cost, rew_exponential=False, rew_state_weight=[1],
        rew_act_weight=[0], ctrl_freq=10, pyb_freq=100, episode_len_sec=1, done_on_out_of_bound=False,
        randomized_init=False, task="traj_tracking",
    )()  # fmt: skip
    problem = read_problem(env, {})
    env.reset()
    for step in range(1, 11):
        reward = env.step(np.mean(problem.input_bounds, axis=0))[1]
        error = env.state - problem.reference[step]
        assert -reward == pytest.approx(error @ error / (2 if cost == "quadratic" else 1))
    env.close()


class Halving:
    """A user's safety filter, which lets half of each action through."""

    results_dict = {}

    def certify_action(self, state, action, info=None):
        return action / 2, True

    def reset(self): ...
    def reset_before_run(self, env=None): ...
    def close(self): ...


def test_online_learning_records_the_action_that_a_filter_applied():
    make_env = env_func(
        "cartpole", normalized_rl_action_space=True, ctrl_freq=25, episode_len_sec=0.4, seed=1,
        task_info={"stabilization_goal": [0.5], "stabilization_goal_tolerance": 0},
    )  # fmt: skip
    controller = make("foresee", make_env, online_learning=True, train_samples=20)
    experiment = BaseExperiment(make_env(), controller, safety_filter=Halving())
    data = experiment.run_evaluation(n_steps=6, verbose=False)[0]
    applied = data["current_physical_action"][0][:5]
    assert np.abs(applied).min() > 1e-3
    learned = controller.agent.gp.posterior.offset
    controller.agent.reset()
    for obs, before in zip(data["obs"][0][:6], [None, *applied], strict=True):
        controller.agent.select_action(obs, {APPLIED: before})
    np.testing.assert_allclose(controller.agent.gp.posterior.offset, learned, rtol=1e-6)
    experiment.close()


def test_a_host_tasks_choices_may_be_typed_in_capitals():
    def resolved(case, quad_type):
        task = {"cost": case("quadratic"), "task": case("stabilization"), "physics": case("pyb")}
        row = {"constraint_form": case("default_constraint"), "constrained_variable": case("state")}
        task |= {"quad_type": quad_type, "constraints": [row]}
        given = {"algo": case("mpc"), "task": case("quadrotor"), "task_config": task}
        return config.resolve([config.Layer("test", given)])

    assert resolved(str.upper, "TWO_D") == resolved(str.lower, 2)


@pytest.mark.parametrize(
    ("given", "risk"), [({}, 0.025), ({"risk": 0.01}, 0.01), ({"prob": 0.955}, 0.00375)]
)
def test_the_hosts_gp_mpc_backs_off_by_the_risk_that_its_row_states(given, risk):
    layer = config.Layer("test", {"algo": "gp_mpc", "task": "quadrotor", "algo_config": given})
    resolved = config.resolve([layer], False)
    with closing(Plant("quadrotor", resolved["task_config"])) as plant:
        controller = algorithms.find("gp_mpc").build(resolved["algo_config"], plant, 0)
        controller._host.create_sparse_GP_machinery = lambda count: None  # which needs training
        controller._host.set_gp_dynamics_func(40)
        assert controller._host.inverse_cdf == pytest.approx(stats.norm.isf(risk))
        assert controller._host.parallel and resolved["algo_config"]["risk"] == risk
        controller.close()

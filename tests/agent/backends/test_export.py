import contextlib
import re
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import pytest

from exported import Exported, make
from foresee_agent import Agent, ConfigError, Constraint, Status
from foresee_bench import config, episodes, runner
from support import Gains, cart, cart_step, drive, foresee

STRICT = "CFLAGS=-O0 -pedantic -Wall -Wextra -Wdouble-promotion -Wvla -Werror"


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall") / "a folder; $(true)"
    flags = "--algo", "foresee", "--task", "planar_quadrotor", "--precision", "float32"
    assert foresee("export", *flags, "--output_dir", folder) == 0
    return folder


def test_the_wall_controller_is_strict_c99_that_needs_only_libm(wall):
    done = make(wall, "foresee.o", STRICT)
    assert done.returncode == 0, done.stderr
    symbols = subprocess.run(["nm", "foresee.o"], cwd=wall, capture_output=True, text=True).stdout
    assert not re.findall(r" [bBdDC] \w+", symbols)  # no state outside the struct
    needed = set(re.findall(r" U _*(\w+)", symbols)) - {"GLOBAL_OFFSET_TABLE_", "stack_chk_fail"}
    assert {"expf", "sqrtf"} <= needed <= {f"{name}f" for name in MATHS.split()}


MATHS = "exp log sqrt sin cos pow fmod rint trunc floor fabs atan2"


@pytest.mark.slow
def test_the_wall_controller_is_clean_under_the_sanitisers(wall):
    done = make(wall, "check-sanitised")
    assert done.returncode == 0 and "every action is finite" in done.stdout, done.stderr


@pytest.mark.parametrize("table", ["recorded_action", "recorded_status"])
def test_the_check_fails_on_another_episode(wall, tmp_path, table):
    assert make(wall, "check", "CFLAGS=-O0").returncode == 0
    edited = shutil.copytree(wall, tmp_path / "edited")
    text = (edited / "episode.h").read_text()
    (edited / "episode.h").write_text(text.replace(f"{table}[] = {{\n", f"{table}[] = {{\n1 +"))
    done = make(edited, "check", "CFLAGS=-O0")
    assert done.returncode and "FAILED" in done.stdout


@pytest.fixture(scope="module")
def sensitive(tmp_path_factory):
    """On recorded observations, its learning and its limit on change amplify any rounding."""
    limits = [Constraint.linear([0, 1], -0.7, 0.7), Constraint.linear([1, 0], -1.2, 1.2)]
    problem = cart(constraints=limits, input_change_bounds=([-0.5], [0.5]))
    Agent(problem, online_learning=True).export(folder := tmp_path_factory.mktemp("sensitive"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("foresee.c", "", "", "passed"),
        ("foresee.c", "action[i] = results[", "action[i] = 0.999 * results[", "FAILED"),
        ("foresee.c", "memory[i] = results[i];", "memory[i] += 0;", "FAILED"),
        ("foresee.c", "memory[i] = results[i];", "memory[i] = 0.99 * results[i];", "FAILED"),
        ("states.txt", "\n0 ", "\n? ", "states.txt is damaged"),
    ],
)
def test_the_check_passes_a_sound_export_and_no_broken_one(
    sensitive, tmp_path, file, old, new, said
):
    path = shutil.copytree(sensitive, tmp_path / "edited") / file
    path.write_text(path.read_text().replace(old, new))
    done = make(path.parent, "check", "CFLAGS=-O0")
    assert said in done.stdout and (done.returncode == 0) == (said == "passed"), done.stdout


def test_float32_flies_the_wall_safely_at_the_same_cost(wall):
    given = config.Layer("test", {"algo": "foresee", "task": "planar_quadrotor"})
    with contextlib.ExitStack() as stack:
        plant, agent, _ = runner.prepare(config.resolve([given]), stack)
        ours, theirs = (
            episodes.run(plant, c, 0)[0] for c in (agent, Exported(wall, np.float32, 2))
        )
    assert len(theirs["reward"]) == len(ours["reward"]) and not theirs["violation"].any()
    assert theirs["reward"].sum() == pytest.approx(ours["reward"].sum(), rel=0.005)


@pytest.mark.slow
def test_c_follows_constants_and_limits_on_change_and_gives_the_same_statuses(tmp_path):
    name = '*/ system("x"); /* {{ 1 / 0 }}'
    moving_wall = Constraint(lambda x, constants: constants[0] - x[0], name=name)
    problem = cart(constraints=[moving_wall], constants=[1.02], input_change_bounds=([-1], [1]))
    agent = Agent(problem)
    agent.export(tmp_path)
    assert not any("system(" in path.read_text() for path in tmp_path.iterdir())
    c, seen, x = Exported(tmp_path, np.float64, 1), set(), np.zeros(2)
    c.reset()
    for k in range(30):
        forecast = np.full((11, 1), 1.02)
        forecast[:3] = -5.0 if k == 25 else 1.02  # for a moment, it cannot be kept
        u = agent.select_action(x, {"constants": forecast})
        np.testing.assert_allclose(c.select_action(x, {"constants": forecast}), u, atol=1e-4)
        assert c.status is agent.report.status
        seen, x = seen | {c.status}, cart_step(x, u)
    assert seen == {Status.FEASIBLE, Status.INFEASIBLE}
    lost = c.select_action([np.nan, 0.0], {"constants": forecast})
    assert c.status is Status.MODEL_FAILED and abs(lost - u) <= 1
    c.select_action(x, {"constants": forecast})
    assert c.status is Status.FEASIBLE


@pytest.mark.parametrize(
    ("policy", "precision"), [(Gains([2.0, 2.0]), "float64"), ("linear", "float32")]
)
def test_a_policy_with_parameters_of_its_own_is_tuned_in_c(tmp_path, policy, precision):
    agent = Agent(cart(), policy=policy)
    states, _ = drive(agent, [0, 1.5], 30)
    agent.export(tmp_path, precision, states)
    done = make(tmp_path, "check", "CFLAGS=-O0")
    assert done.returncode == 0, done.stdout + done.stderr
    untuned, _ = drive(Agent(cart(), policy=policy, update="none"), [0, 1.5], 30)
    assert states[:, 0].max() <= 1.02 < untuned[:, 0].max()


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["planned", "linear"])
def test_the_caller_can_lower_the_iterations_until_a_reset(tmp_path, policy):
    def swinging(x, u):
        return cart_step(x, jnp.tanh(u) - jnp.sin(3 * x[0]) / 2)

    def actions(controller):
        return [controller.select_action([0.1 * k, 0.5]) for k in range(4)]

    problem = cart(dynamics=swinging)
    free, hurried = (
        Agent(problem, policy=policy, iterations=k, first_iterations=k) for k in (9, 1)
    )
    free.export(tmp_path, states=np.zeros((1, 2)))
    c, expected = Exported(tmp_path, np.float64, 1), {9: actions(free), 1: actions(hurried)}
    assert not np.allclose(expected[1], expected[9], atol=1e-3)
    for limits, most in ([1], 1), ([], 9), ([1, 0], 9), ([-1], 9), ([1000], 9):
        c.reset()
        for limit in limits:
            c.limit_iterations(limit)
        np.testing.assert_allclose(actions(c), expected[most], atol=1e-5)


def test_an_export_leaves_the_agent_and_other_files_alone(tmp_path):
    agent, twin = Agent(cart()), Agent(cart())
    x = drive(agent, [0, 0], 3)[0][-1]
    drive(twin, [0, 0], 3)
    (tmp_path / "notes.txt").write_text("mine")
    agent.export(tmp_path)
    agent.export(tmp_path, "float32")  # over its own
    assert "typedef float" in (tmp_path / "foresee.h").read_text()
    assert agent.select_action(x) == twin.select_action(x)
    (tmp_path / "Makefile").write_text("mine")
    with pytest.raises(ConfigError, match="Makefile' is not from an export"):
        agent.export(tmp_path)
    assert (tmp_path / "Makefile").read_text() == (tmp_path / "notes.txt").read_text() == "mine"


BOTH = """
#include <stdio.h>
#include "left/left.h"
#include "Right_2/Right_2.h"
static left_controller a;
static Right_2_controller b;
int main(void) {
  left_real x[LEFT_STATE_SIZE] = {0}, u[LEFT_ACTION_SIZE];
  Right_2_real y[RIGHT_2_STATE_SIZE] = {0}, v[RIGHT_2_ACTION_SIZE];
  left_reset(&a);
  Right_2_reset(&b);
  if (left_step(&a, x, u) != LEFT_FEASIBLE || Right_2_step(&b, y, v) != RIGHT_2_FEASIBLE) return 1;
  return printf("%f %f", u[0], v[0]) < 0;
}
"""


@pytest.mark.slow
def test_two_named_exports_link_into_one_program(tmp_path):
    agents = {"left": Agent(cart(reference=[-0.1, 0])), "Right_2": Agent(cart(reference=[0.2, 0]))}
    for (name, agent), precision in zip(agents.items(), ("float64", "float32"), strict=True):
        agent.export(tmp_path / name, precision, name=name)
        for path in (tmp_path / name).iterdir():
            assert path.name.startswith((name, "Makefile", "README"))
            assert not re.search(r"foresee[_.]", path.read_text(), re.IGNORECASE)
        done = make(tmp_path / name, f"lib{name}.a", "check", "CC=cc -ffast-math", "CFLAGS=-O0")
        assert done.returncode == 0, done.stdout + done.stderr
    (tmp_path / "both.c").write_text(BOTH)
    command = ["cc", "both.c", "left/libleft.a", "Right_2/libRight_2.a", "-lm", "-o", "both"]
    subprocess.run(command, cwd=tmp_path, check=True)
    said = subprocess.check_output(tmp_path / "both").split()
    expected = [agent.select_action([0, 0])[0] for agent in agents.values()]
    assert list(map(float, said)) == pytest.approx(expected, abs=0.02)
    with pytest.raises(ConfigError, match="another name"):
        agents["left"].export(tmp_path / "left")


def spectral(x, u):
    return cart_step(x, u) + 1e-9 * jnp.fft.fft(x).real


@pytest.mark.parametrize(
    ("problem", "settings", "arguments", "cause"),
    [
        (cart(), {}, {"precision": "float16"}, "unknown precision"),
        (cart(), {}, {"states": [[0.0]]}, "states: expected a row for each step"),
        *[(cart(), {}, {"name": n}, "name: expected a") for n in ("", "2a", "../a", "a\n", "é", 1)],
        (cart(), {}, {"name": "math"}, "C library"),
        (cart(), {}, {"states": []}, "at least one"),
        (cart(), {"update": "paper"}, {}, "needs CVXPY"),
        (cart(dynamics=spectral), {"horizon": 2, "update": "none"}, {}, "no form in C"),
    ],
)
def test_what_cannot_be_exported_is_named(tmp_path, problem, settings, arguments, cause):
    with pytest.raises(ConfigError, match=cause):
        Agent(problem, **settings).export(tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_the_command_refuses_other_algorithms(tmp_path, capsys):
    flags = "--algo", "nominal_mpc", "--task", "unicycle", "--output_dir", tmp_path
    assert foresee("export", *flags) == 2 and "only 'foresee'" in capsys.readouterr().err


def test_the_command_takes_a_name(tmp_path, capsys):
    flags = "--algo", "foresee", "--task", "unicycle", "--output_dir", tmp_path, "--name", "a b"
    assert foresee("export", *flags) == 2 and "name: expected" in capsys.readouterr().err


@pytest.mark.slow
def test_c_learns_online_and_follows_a_reference(tmp_path):
    agent, path = Agent(cart(), online_learning=True), np.c_[np.linspace(0, 0.5, 15), np.zeros(15)]
    agent.export(tmp_path)
    done = make(tmp_path, "check", "CFLAGS=-O0")
    assert (
        done.returncode == 0 and "learns online" in done.stdout and "move the goal" in done.stdout
    )
    c, x = Exported(tmp_path, np.float64, 1), np.zeros(2)
    c.reset()
    for k in range(100):
        info = {"reference": path} if k == 3 else None
        u = c.select_action(x, info)
        np.testing.assert_allclose(u, agent.select_action(x, info), atol=1e-5)
        x = cart_step(x, u - 0.7)
    assert (x[0], u[0]) == pytest.approx((0.5, 0.7), abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:observations keep|the plant is not")
@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-4), ("float32", 0.1)])
def test_c_adapts_and_takes_the_action_that_was_applied(tmp_path, precision, tolerance):
    agent = Agent(cart(measurement=lambda x: x[:1], observation_cov=1e-4, initial_state=[0, 0]))
    agent.export(tmp_path, precision)
    c, rng = Exported(tmp_path, np.dtype(precision), 1), np.random.default_rng(0)
    x, late, info, gaps = np.zeros(2), np.zeros(1), None, []
    c.reset()
    for k in range(150):
        y = rng.normal(x[:1], 0.01) - 999 * (k == 90)
        u = c.select_action(y, info)
        gaps.append(abs(u - agent.select_action(y, info)))
        u = -0.3 - x[:1] - x[1:] if 30 <= k < 60 else u  # an operator has it
        x, late, info = cart_step(x, 0.7 * late + 0.2), u, {"applied_action": u}
    # In float32 a rival may take over a step sooner or later.
    late_steps = 3 * (precision == "float32")
    assert (
        np.median(gaps) < tolerance / 10 and np.sum(np.array(gaps[:60]) > tolerance) <= late_steps
    )
    assert agent.estimate.delay == 1 and 0.85 < x[0] < 1.05


@pytest.mark.slow
def test_float32_goes_on_counting_beyond_two_to_the_24(tmp_path):
    late = Constraint(lambda x, t: jnp.where(t < 0.1 * (2**24 + 40), 0.5, 2.0) - x[0])
    agent = Agent(cart(constraints=[late], process_cov=0))
    agent.export(tmp_path, "float32")
    c = Exported(tmp_path, np.float32, 1)
    c.reset()
    c.skip(2**24 - 10, agent)
    positions = drive(c, [0.4, 0], 100)[0][:, 0]
    assert positions[:40].max() <= 0.5 and positions[-1] == pytest.approx(1, abs=0.02)

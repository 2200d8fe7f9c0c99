"""A C program written against the released headers builds and runs with today's exports."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from exported import make
from foresee_agent import Agent, Constraint, SafetyFilter
from released import cart

FILES = "foresee.h foresee.c check.c episode.h cortex_m4.c cortex_m4.ld Makefile README.md"
WALL = Constraint(lambda x, constants: constants[0] - x[0])


@pytest.mark.filterwarnings("ignore:the exported controller")
@pytest.mark.parametrize(
    ("kind", "precision", "wall"),
    [
        ("AGENT", "float32", 1.02),
        pytest.param("CONSTANTS", "float64", 0.5, marks=pytest.mark.slow),
        pytest.param("FILTER", "float64", 1.02, marks=pytest.mark.slow),
    ],
)
def test_a_released_program_stops_at_the_wall(tmp_path, kind, precision, wall):
    problem = cart(constraints=[WALL], constants=[1.02]) if kind == "CONSTANTS" else cart()
    given = {"folder": tmp_path, "precision": precision, "states": np.zeros((2, 2))}
    if kind == "FILTER":
        SafetyFilter(problem).export(**given, actions=np.ones((2, 1)))
    else:
        Agent(problem).export(**given)
    assert {path.name for path in tmp_path.iterdir()} >= set(FILES.split())
    assert make(tmp_path, "CFLAGS=-O0").returncode == 0
    assert make(tmp_path, "-n", "check", "check-sanitised", "check-m4", "clean").returncode == 0
    source = Path(__file__).with_name("firmware.c")
    flags = "-std=c99", "-pedantic", "-Wall", "-Werror", f"-D{kind}", "-I.", "-o", "firmware"
    subprocess.run(["cc", *flags, source, "libforesee.a", "-lm"], cwd=tmp_path, check=True)
    said = subprocess.check_output(tmp_path / "firmware", text=True)
    first, second = np.loadtxt(said.splitlines()).reshape(2, 40, 3)
    status, position, action = first.T
    assert (first == second).all() and not status.any() and np.abs(action).max() <= 2
    assert wall - 0.2 < position[-1] <= position.max() <= wall


@pytest.mark.slow
@pytest.mark.parametrize(("adaptation", "least"), [("none", 0.9), ("auto", 0.7)])
def test_a_released_program_moves_the_goal_of_a_named_controller(tmp_path, adaptation, least):
    """Its last leg shakes the cart, so margins that adapt keep it further from the wall."""
    Agent(cart(), adaptation=adaptation).export(tmp_path, states=np.zeros((2, 2)), name="cart")
    checks = {f"cart_{name}" for name in FILES.split()[2:6]}
    assert {path.name for path in tmp_path.iterdir()} >= {"cart.h", "cart.c", *checks}
    assert make(tmp_path, "libcart.a", "CFLAGS=-O0").returncode == 0
    assert make(tmp_path, "-n", "check-m4-large").returncode == 0
    source = Path(__file__).with_name("named_firmware.c")
    flags = "-std=c99", "-pedantic", "-Wall", "-Werror", "-I.", "-o", "firmware"
    subprocess.run(["cc", *flags, source, "libcart.a", "-lm"], cwd=tmp_path, check=True)
    said = subprocess.check_output(tmp_path / "firmware", text=True)
    positions, flags = np.loadtxt(said.splitlines()).T
    np.testing.assert_allclose(positions[:2], [-0.5, 1], atol=0.1)
    assert least < positions[2] < 1.02 and flags.tolist() == [0, 0, 1]

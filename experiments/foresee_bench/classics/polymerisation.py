"""The industrial batch polymerisation of Lucia, Andersson, Brandt, Diehl and Engell (J. Process
Control 24, 2014), in hours, kg, kJ and K. The aim is to finish a batch soon."""

from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.integrate import solve_ivp

from foresee_agent import Constraint, Problem, discretise
from foresee_agent.internal import vector
from foresee_bench.classics.model_env import checked

DT, PRODUCT = 50 / 3600, 20_600.0
START = np.array([10_000.0, 853.0, 26.5, 363.15, 363.15, 363.15, 308.15, 308.15])
SET_POINT, BAND, RUNAWAY, MOST_WATER = 363.15, 2.0, 382.15, 19_890.0
ALLOWED = 0.1  # K beyond a temperature limit, which is not counted as a violation
CONSTANTS_SD = 0.15

_HEAT, _RATE, _ACTIVATION = 950.0, 7.0, 8500 / 8.314
_FEED_TEMPERATURE, _FEED_WATER = 298.15, 0.333
_OF_WATER, _OF_STEEL, _OF_FEED, _OF_CONTENTS = 4.2, 0.47, 3.0, 5.0  # specific heats
_STEEL, _JACKET, _IN_LOOP, _LOOP_COOLANT = 39_000.0, 5000.0, 200.0, 1000.0  # masses
_JACKET_FLOW, _LOOP_FLOW, _COOLANT_FLOW = 300_000.0, 20_000.0, 100_000.0
_AREA, _THROUGH_WALL, _EXCHANGER = 65.0, np.array([17_280.0, 3600.0, 360.0]), 3.6e6


def rates(x: Any, u: Any, constants: Any, xp: Any = jnp) -> Any:
    """`constants` multiply the heat and the rate of the reaction."""
    (_, monomer, polymer, reactor, steel, jacket, loop, coolant), mass = x, x[:3].sum()
    conversion, looped = polymer / (monomer + polymer), _IN_LOOP / mass
    speed = _RATE * constants[1] * (4 * (1 - conversion) + 32 * conversion) * monomer
    in_reactor = speed * (1 - looped) * xp.exp(-_ACTIVATION / reactor)
    in_loop, heat = speed * looped * xp.exp(-_ACTIVATION / loop), _HEAT * constants[0]

    wall = _AREA * (_THROUGH_WALL * x[:3]).sum() / mass
    to_steel, to_jacket = wall * (reactor - steel), wall * (steel - jacket)
    to_loop, to_coolant = (
        _LOOP_FLOW * _OF_CONTENTS * (reactor - loop),
        _EXCHANGER * (loop - coolant),
    )
    to_feed = u[0] * _OF_FEED * (reactor - _FEED_TEMPERATURE)
    return xp.stack([
        _FEED_WATER * u[0],
        (1 - _FEED_WATER) * u[0] - in_reactor - in_loop,
        in_reactor + in_loop,
        (heat * in_reactor - to_feed - to_steel - to_loop) / (_OF_CONTENTS * mass),
        (to_steel - to_jacket) / (_OF_STEEL * _STEEL),
        (_JACKET_FLOW * (u[1] - jacket) + to_jacket / _OF_WATER) / _JACKET,
        (heat * in_loop + to_loop - to_coolant) / (_OF_CONTENTS * _IN_LOOP),
        (_COOLANT_FLOW * (u[2] - coolant) + to_coolant / _OF_WATER) / _LOOP_COOLANT,
    ])  # fmt: skip


def adiabatic(x: Any, constants: Any) -> Any:
    """The temperature that the reactor would reach if its cooling failed."""
    return x[3] + _HEAT * constants[0] * x[1] / (_OF_CONTENTS * x[:3].sum())


def _less_polymer(x: Array, u: Array) -> Array:
    return -x[2]


class _Reactor(gym.Env):
    state_labels = (
        *(f"{name} (kg)" for name in ("water", "monomer", "polymer")),
        *(f"{name} (K)" for name in ("reactor", "steel", "jacket", "loop", "loop coolant")),
    )
    action_labels = "feed (kg/h)", "jacket inlet (K)", "loop coolant inlet (K)"

    def __init__(self, problem: Problem, constants: np.ndarray, spread: float) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (problem.n,), np.float64)
        self.action_space = gym.spaces.Box(*problem.input_bounds, dtype=np.float64)
        self._bounds, self._drawn_from = problem.input_bounds, (constants, spread)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.state, self._constants = START.copy(), self.np_random.normal(*self._drawn_from)
        return self.state.copy(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        given = np.clip(action, *self._bounds), self._constants, np
        path = solve_ivp(
            lambda _, x: rates(x, *given), (0, DT), self.state, "LSODA", rtol=1e-9, atol=1e-9
        )
        x = self.state = path.y[:, -1]
        excess = max(abs(x[3] - SET_POINT) - BAND, adiabatic(x, self._constants) - RUNAWAY)
        done, violated = bool(x[2] >= PRODUCT), excess > ALLOWED or x[0] > MOST_WATER + 1
        info = {"constraint_violation": violated, "goal_reached": done, "excess": excess}
        return x.copy(), -DT, done, False, info


def batch(
    heat: float = 1.0, rate: float = 1.0, steps: int = 250, randomised: bool = False
) -> tuple[gym.Env, Problem]:
    """The cost is the hours taken. The plant's `heat` and `rate` are unknown to the controller.
    If `randomised`, each episode adds an error to them, with the covariance that the problem declares."""
    problem = Problem(
        discretise(rates, DT, method="implicit"),
        dt=DT,
        stage_cost=_less_polymer,
        input_bounds=([0.0, 333.15, 333.15], [30_000.0, 373.15, 373.15]),
        input_reference=[10_000.0, 350.0, 350.0],
        input_change_weight=[4e-7, 8e-3, 4e-3],
        constraints=[
            Constraint.linear(np.eye(8)[3], SET_POINT - BAND, SET_POINT + BAND, name="temperature"),
            Constraint.linear(np.eye(8)[0], upper=MOST_WATER, name="water"),
            Constraint(adiabatic, upper=RUNAWAY, name="adiabatic temperature"),
        ],
        initial_state=START,
        constants=[1.0, 1.0],
        constants_cov=CONSTANTS_SD**2,
    )
    constants = np.r_[vector(heat, 1, "heat"), vector(rate, 1, "rate")]
    reactor = _Reactor(problem, constants, CONSTANTS_SD if randomised else 0.0)
    return gym.wrappers.TimeLimit(reactor, checked(steps)), problem

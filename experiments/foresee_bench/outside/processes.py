"""PC-Gym's processes (Bloor and others, 2024), under noisy sensors and with a wrong prior.

The starts, set points, ranges and noise follow the scripts of that paper. The cost is of its form
too: squared errors from the set points, and squared changes of the inputs, as shares of their ranges.
"""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from jaxtyping import Array

from foresee_agent import ConfigError, Constraint, Problem, discretise, from_casadi
from foresee_agent.internal import unknown
from foresee_bench.outside.quiet import imported
from foresee_bench.outside.randomness import drawing_from
from foresee_bench.outside.rosenbrock import advance

pcgym = imported("pcgym")

_CHANGE_WEIGHT = 0.1  # the paper's, on a change of input across its whole range
_ALLOWED = 1e-4  # of a state's range beyond a limit: the error of the oracle's collocation


@dataclass(frozen=True)
class Process:
    steps: int
    duration: float  # in the model's own unit of time
    start: tuple[float, ...]
    set_points: dict[str, tuple[float, ...]]  # each holds for an equal part of the episode
    states: tuple[Any, Any]  # their ranges
    inputs: tuple[Any, Any]
    noise: float  # the sensors' standard deviation, as a share of each reading
    wrong: dict[str, float]  # what multiplies the model's parameters in the prior
    error_weight: float = 1.0
    limits: dict[str, float] = field(default_factory=dict)  # upper ones
    substeps: int = 1
    stiff: bool = False


PROCESSES = {
    "cstr": Process(
        steps=60,
        duration=13.0,
        start=(0.87, 325.0),  # the paper's is beyond the limit
        set_points={"Ca": (0.9, 0.87, 0.85)},
        states=((0.7, 300.0), (1.0, 350.0)),
        inputs=((295.0,), (302.0,)),
        noise=0.001,
        wrong={"k0": 0.8, "UA": 1.1},
        error_weight=1e3,
        limits={"T": 327.0},  # the last set point lies just beyond it
        substeps=2,
    ),
    "four_tank": Process(
        steps=60,
        duration=1000.0,
        start=(0.141, 0.112, 0.072, 0.42),
        set_points={"h3": (0.5, 0.1), "h4": (0.2, 0.3)},
        states=((0.0,) * 4, (0.5,) * 4),
        inputs=((0.1, 0.1), (10.0, 10.0)),
        noise=0.05,
        wrong={"k1": 1.2, "k2": 0.8, "a3": 1.2, "a4": 0.8},
    ),
    "multistage_extraction": Process(
        steps=60,
        duration=60.0,
        start=(0.55, 0.3, 0.45, 0.25, 0.4, 0.2, 0.35, 0.15, 0.25, 0.1),
        set_points={"X5": (0.3, 0.4, 0.3)},
        states=((0.0,) * 10, (1.0,) * 10),
        inputs=((5.0, 10.0), (500.0, 1000.0)),
        noise=0.1,
        wrong={"Kla": 0.7, "m": 1.2},
        substeps=2,
        stiff=True,
    ),
    # The paper has no such study, so these settings are ours. It starts near a steady state.
    "distillation_column": Process(
        steps=60,
        duration=120.0,
        start=(0.6, 0.24, 0.09, 0.055, 0.05, 0.015, 0.005, 0.0015, 0.0005),
        set_points={"X0": (0.7, 0.55, 0.65)},
        states=((0.0,) * 9, (1.0,) * 9),
        inputs=((1.0, 200.0), (5.0, 500.0)),
        noise=0.02,
        wrong={"alpha": 0.8, "X_feed": 1.1},
        substeps=3,
    ),
}


class _Unpacking:
    """For a model that unpacks its arguments, which CasADi's vectors do not allow."""

    def __init__(self, model: Any) -> None:
        self._model, self.info = model, model.info

    def __call__(self, x: ca.SX, u: ca.SX) -> list[ca.SX]:
        return self._model(ca.vertsplit(x), ca.vertsplit(u))


class Setting:
    """A process in PC-Gym's terms and in a Problem's."""

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or name not in PROCESSES:
            raise ConfigError(unknown("process", name, PROCESSES), "process")
        self.name, p = name, PROCESSES[name]
        self.process, self.dt = p, p.duration / p.steps
        about = self.model().info()
        self.states, self.inputs = about["states"], about["inputs"]
        self.controlled = [self.states.index(state) for state in p.set_points]
        self.ranges = np.ptp(p.states, axis=0)

        # Row k is wanted of the state that action k leads to.
        self.wanted = np.tile(p.start, (p.steps, 1))
        for i, values in zip(self.controlled, p.set_points.values(), strict=True):
            self.wanted[:, i] = np.repeat(values, p.steps // len(values))
        self.error_weights = np.zeros(len(self.states))
        self.error_weights[self.controlled] = p.error_weight / self.ranges[self.controlled] ** 2
        self.change_weights = _CHANGE_WEIGHT / np.ptp(p.inputs, axis=0) ** 2

    def model(self, factors: dict[str, float] | None = None) -> Any:
        """PC-Gym's, for CasADi, with its parameters multiplied by these."""
        model = getattr(pcgym.model_classes, self.name)()
        for parameter, factor in (factors or {}).items():
            setattr(model, parameter, factor * getattr(model, parameter))
        if not hasattr(model, "int_method"):
            return _Unpacking(model)
        model.int_method = "casadi"
        return model

    def parameters(self) -> dict[str, Any]:
        """For `pcgym.make_env`, whose episodes are one step shorter than its N."""
        p, wanted = self.process, self.wanted[:, self.controlled]
        low, high = (np.r_[side, np.take(side, self.controlled)] for side in p.states)
        limits = {
            "constraints": {state: [limit] for state, limit in p.limits.items()},
            "cons_type": {state: ["<="] for state in p.limits},
            "done_on_cons_vio": False,
            "r_penalty": False,
        }
        return (limits if p.limits else {}) | {
            "custom_model": self.model(),
            "N": p.steps + 1,
            "tsim": self.dt * (p.steps + 1),
            "x0": np.r_[p.start, wanted[0]],
            "SP": dict(zip(p.set_points, np.r_[wanted, wanted[-1:]].T, strict=True)),
            "o_space": {"low": np.float32(low), "high": np.float32(high)},
            "a_space": {"low": np.float32(p.inputs[0]), "high": np.float32(p.inputs[1])},
            "normalise_a": False,
            "normalise_o": False,
            "noise": True,
            "noise_percentage": p.noise,
        }

    def problem(self) -> Problem:
        p, prior = self.process, self.model(self.process.wrong)
        x, u = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.inputs))
        rates = ca.Function("rates", [x, u], [ca.vertcat(*prior(x, u))])
        rows, traced = np.eye(len(self.states)), from_casadi(rates)

        def stiff_step(x: Array, u: Array) -> Array:
            return advance(lambda x: traced(x, u), x, self.dt, p.substeps)

        return Problem(
            stiff_step if p.stiff else discretise(rates, self.dt, p.substeps),
            dt=self.dt,
            reference=np.r_[self.wanted[:1], self.wanted],
            Q=2 * self.error_weights,
            R=0.0,
            input_change_weight=2 * self.change_weights,
            input_bounds=p.inputs,
            state_bounds=p.states,
            constraints=[
                Constraint.linear(rows[self.states.index(state)], upper=limit, name=state)
                for state, limit in p.limits.items()
            ],
            # The noise grows with the reading, and a Problem has one covariance for it.
            observation_cov=p.noise**2 * np.mean(self.wanted**2, axis=0),
            initial_state=p.start,
        )


class _Plant(gym.Env):
    """Tells each set point only once it holds, since the oracle cannot use it sooner."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._simulator = setting, pcgym.make_env(setting.parameters())
        self.state_labels, self.action_labels = setting.states, setting.inputs
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(setting.states),), np.float64)
        self.action_space = gym.spaces.Box(*np.array(setting.process.inputs), dtype=np.float64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._count, self._before = 0, None
        return self._simulator.reset()[0][: len(self.state_labels)].copy(), self._info()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        s, u = self._setting, np.clip(action, *self._setting.process.inputs)
        with drawing_from(self.np_random):
            observation = self._simulator.step(u)[0][: len(s.states)].copy()
        change = 0 * u if self._before is None else u - self._before
        wanted, self._before = s.wanted[self._count], u
        self._count += 1
        info = self._info()
        state = info["state"]
        cost = s.error_weights @ (state - wanted) ** 2 + s.change_weights @ change**2
        limits = np.array([s.process.limits.get(name, np.inf) for name in s.states])
        info["constraint_violation"] = np.any(state > limits + _ALLOWED * s.ranges)
        return observation, -float(cost), False, False, info

    def _info(self) -> dict[str, Any]:
        wanted = self._setting.wanted
        return {
            "state": self._simulator.state[: len(self.state_labels)].copy(),
            "reference": wanted[min(self._count, len(wanted) - 1)],
        }


def plant(process: str = "cstr") -> tuple[gym.Env, Problem]:
    setting = Setting(process)
    return gym.wrappers.TimeLimit(_Plant(setting), setting.process.steps), setting.problem()

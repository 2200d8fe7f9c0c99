"""RotorPy's quadrotors (Folk, Paulos and Kumar, 2023) on a figure of eight that a wall cuts short.

The state is position, velocity, roll and pitch. The inputs are the roll and pitch to hold, and the
thrust in units of the weight.
"""

from collections import deque
from typing import Any

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from rotorpy.sensors.external_mocap import MotionCapture
from rotorpy.vehicles.multirotor import Multirotor

from foresee_agent import ConfigError, Constraint, Problem, Transitions, discretise
from foresee_agent.internal import limits, unknown
from foresee_bench.classics.model_env import checked
from foresee_bench.outside.randomness import drawing_from
from foresee_bench.outside.se3 import SE3
from foresee_bench.outside.vehicles import GRAVITY, VEHICLES, quaternion, roll_and_pitch

DT, WALL = 0.04, 0.9
DELAY = 1  # steps
HOVER = np.array([0.0, 0.0, 1.0])

_LAP, _SIZE, _CENTRE = 6.0, np.array([1.0, 0.5, 0.0]), np.array([0.0, 0.0, 1.0])
_GUSTS, _GUST_SECONDS = np.array([1.0, 1.0, 0.3]), 1.0  # m/s, and their correlation time
_ATTITUDE_UPDATES = (
    4  # in a step: RotorPy's attitude loop is tuned for 100 Hz, and oscillates at 50
)
_ATTITUDE_SECONDS = (
    0.18  # the prior's time constant: about kd / kp of the Crazyflie's attitude loop
)
_DITHER, _DITHER_STEPS = 0.08, 2  # added to each input in a log, and how long a draw is held
_LOST = 3.0  # metres from the centre, along any axis


def _rates(x: Array, u: Array) -> Array:
    """The prior of both vehicles. It has no motors, drag or wind."""
    (sin_roll, sin_pitch), (cos_roll, cos_pitch) = jnp.sin(x[6:]), jnp.cos(x[6:])
    axis = jnp.stack([cos_roll * sin_pitch, -sin_roll, cos_roll * cos_pitch])
    acceleration = GRAVITY * (u[2] * axis - np.array([0.0, 0.0, 1.0]))
    return jnp.r_[x[3:6], acceleration, (u[:2] - x[6:]) / _ATTITUDE_SECONDS]


def _figure_of_eight(steps: int) -> np.ndarray:
    rate = 2 * np.pi / _LAP * np.array([1, 2, 0])
    phase = DT * np.arange(steps)[:, None] * rate
    return np.c_[
        _CENTRE + _SIZE * np.sin(phase), _SIZE * rate * np.cos(phase), np.zeros((steps, 2))
    ]


def _flat(body: dict[str, np.ndarray]) -> np.ndarray:
    return np.r_[body["x"], body["v"], roll_and_pitch(body["q"])]


class _Drone(gym.Env):
    state_labels = "x", "y", "z", "x speed", "y speed", "z speed", "roll", "pitch"
    state_units = (*["m"] * 3, *["m/s"] * 3, "rad", "rad")
    action_labels, action_units = ("roll", "pitch", "thrust"), ("rad", "rad", "weights")
    position = 0, 1

    def __init__(
        self, problem: Problem, vehicle: dict[str, Any], sensor: MotionCapture, delay: int
    ) -> None:
        self._delay = delay
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (problem.n,), np.float64)
        self.action_space = gym.spaces.Box(*problem.input_bounds, dtype=np.float64)
        self._problem, self._sensor, self._weight = problem, sensor, GRAVITY * vehicle["mass"]
        self._hover_speed = np.sqrt(self._weight / vehicle["num_rotors"] / vehicle["k_eta"])
        self._simulator = Multirotor(
            vehicle,
            control_abstraction="cmd_ctatt",
            # At the default tolerances, and with half as many calls of the equations.
            integrator_kwargs={"method": "RK23", "first_step": DT / _ATTITUDE_UPDATES},
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        start = self._problem.reference[0]
        self._count, self._on_their_way = 0, deque([HOVER] * self._delay)
        self._body = {
            "x": start[:3],
            "v": start[3:6],
            "q": quaternion(start[6:]),
            "w": np.zeros(3),
            "wind": self.np_random.normal(0, _GUSTS),
            "rotor_speeds": np.full(self._simulator.num_rotors, self._hover_speed),
        }
        return self._observed(), {"state": _flat(self._body)}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem = self._problem
        self._on_their_way.append(np.clip(action, *problem.input_bounds))
        u = self._on_their_way.popleft()
        command = {"cmd_thrust": u[2] * self._weight, "cmd_q": quaternion(u[:2])}
        with drawing_from(self.np_random):
            for _ in range(_ATTITUDE_UPDATES):
                self._body = self._simulator.step(self._body, command, DT / _ATTITUDE_UPDATES)
        kept = np.exp(-DT / _GUST_SECONDS)
        fresh = self.np_random.normal(0, _GUSTS * np.sqrt(1 - kept**2))
        self._body["wind"] = kept * self._body["wind"] + fresh
        self._count += 1

        state = _flat(self._body)
        error, effort = state - problem.reference[self._count], u - HOVER
        cost = (error @ problem.Q @ error + effort @ problem.R @ effort) / 2
        lost = bool(np.abs(state[:3] - _CENTRE).max() > _LOST)
        info = {"state": state, "mse": error[:3] @ error[:3], "goal_reached": False}
        return self._observed(), -float(cost), lost, False, info

    def training_log(self, samples: int, seed: int) -> Transitions:
        """Laps under RotorPy's controller as it is shipped, with noise on its commands."""
        # A stream of its own, so that training never replays an evaluation episode's gusts.
        rng, stock, rows = np.random.default_rng([seed, 1]), SE3(self._problem), []
        for row in range(samples):
            if (step := row % round(_LAP / DT)) == 0:
                seen, _ = self.reset(seed=int(rng.integers(2**31)))
                stock.reset()
            if step % _DITHER_STEPS == 0:
                dither = rng.normal(0, _DITHER, 3)
            u = np.clip(stock.select_action(seen) + dither, *self._problem.input_bounds)
            rows.append((seen, u, seen := self.step(u)[0]))
        return Transitions(*map(np.array, zip(*rows, strict=True)))

    def _observed(self) -> np.ndarray:
        with drawing_from(self.np_random):
            return _flat(self._sensor.measurement(self._body, with_noise=True))


def drone(
    vehicle: str = "crazyflie", steps: int = 150, delay: int = DELAY
) -> tuple[gym.Env, Problem]:
    """The controller is told the sensors' noise and a delay of one step, whatever the plant's `delay`.
    It is told nothing of the vehicle or the wind."""
    if type(delay) is not int or not 0 <= delay <= limits.DELAY:
        raise ConfigError(f"expected a whole number from 0 to {limits.DELAY}, got {delay}", "delay")
    if not isinstance(vehicle, str) or vehicle not in VEHICLES:
        raise ConfigError(unknown("vehicle", vehicle, VEHICLES), "vehicle")
    sensor = MotionCapture(1 / DT)
    densities = np.r_[sensor.pos_density, sensor.vel_density, sensor.att_density[:2]]
    problem = Problem(
        discretise(_rates, DT),
        dt=DT,
        # A lap more, so that the last plans do not brake for the reference's end.
        reference=_figure_of_eight(checked(steps) + round(_LAP / DT)),
        Q=[50, 50, 50, 1, 1, 1, 0, 0],
        R=10.0,
        input_bounds=([-0.6, -0.6, 0.4], [0.6, 0.6, 1.8]),
        input_reference=HOVER,
        constraints=[Constraint.linear(np.eye(8)[0], upper=WALL, name="wall")],
        observation_cov=(sensor.rate_scale * densities) ** 2,
        delay=DELAY,
    )
    return gym.wrappers.TimeLimit(_Drone(problem, VEHICLES[vehicle], sensor, delay), steps), problem

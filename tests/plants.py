"""Linear plants that are not quite as declared, and the textbook's controller for them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

from foresee_agent import Problem

SENSOR, LEG = 0.01, 80


class Linear:
    """x' = F x + G u. The sensors read the states `read`, and the first state has a goal."""

    def __init__(self, F, G, dt, Q, R, limit, noise, read=(0,)):
        F, G, n = np.array(F, float), np.c_[G].astype(float), len(Q)
        self.A, self.B, *_ = cont2discrete((F, G, np.eye(n), 0 * G), dt)
        self.dt, self.Q, self.R, self.limit, self.noise = dt, Q, R, limit, np.array(noise)
        self.n, self.C = n, np.eye(n)[list(read)]
        self.unit = np.linalg.solve(np.r_[np.c_[F, G], np.eye(1, n + 1)], np.eye(n + 1)[n])

    def problem(self, **changes):
        given = {
            "dt": self.dt, "reference": np.zeros(self.n), "Q": self.Q, "R": self.R,
            "input_bounds": ([-self.limit], [self.limit]), "process_cov": self.noise**2,
            "measurement": lambda x: self.C @ x, "observation_cov": SENSOR**2, "initial_cov": 1e-4,
        }  # fmt: skip
        return Problem(lambda x, u: self.A @ x + self.B @ u, **given | changes)


PLANTS = {
    "trolley": Linear([[0, 1], [0, -0.2]], [0, 1.5], 0.08, [8, 0.5], 0.1, 2.5, [5e-4, 8e-3]),
    "unstable": Linear([[0, 1], [3, 0]], [0, 1], 0.05, [10, 1], 0.05, 10, [5e-4, 1e-2]),
    "two_tanks": Linear(
        [[-0.1, 0.1], [0, -0.3]], [0, 0.3], 1, [10, 0], 0.3, 4, [2e-3, 4e-3], (0, 1)
    ),
}


class Mishap(NamedTuple):
    gain: float = 1.0
    delay: int = 0
    lag: float = 0.0
    load: float = 0.0  # of the input's limit, from the middle of the second leg on
    gusts: float = 1.0  # times the declared process noise
    noise: float = 1.0  # times the declared sensor noise
    period: int = 1  # of the first sensor, which repeats its reading in between
    glitch: float = 0.0  # added to one of its readings in each leg
    knock: float = 0.0  # moves the first state once


MISHAPS = {
    "none": Mishap(),
    "weak": Mishap(gain=0.55),
    "strong": Mishap(gain=1.7),
    "late": Mishap(delay=3),
    "lagging": Mishap(lag=0.65),
    "load": Mishap(load=0.15),
    "gusts": Mishap(gusts=4),
    "noisy": Mishap(noise=6),
    "slow_sensor": Mishap(period=4),
    "glitch": Mishap(glitch=2.0),
    "error_code": Mishap(glitch=-999.0),
    "knock": Mishap(knock=-0.4),
    "several": Mishap(gain=0.75, delay=1, load=-0.1, noise=2),
}


def fly(plant, controller, mishap, seed=0, legs=5, after=None):
    """The first state's goal and value at each step. The goal is 1 in the first leg, then 0, and so on."""
    rng, x, force, rows = np.random.default_rng(seed), np.zeros(plant.n), np.zeros(1), []
    queue, held = [np.zeros(1)] * mishap.delay, 0.0
    controller.reset()
    for k in range(legs * LEG):
        goal, y = (
            1.0 - k // LEG % 2,
            plant.C @ x + rng.normal(0, mishap.noise * SENSOR, len(plant.C)),
        )
        y[0] = held = held if k % mishap.period else y[0]
        y[0] += mishap.glitch * (k % LEG == 55)
        u, *queue = *queue, controller.select_action(y, {"reference": goal * plant.unit[:-1]})
        if after:
            after(k, x)
        force = mishap.lag * force + (1 - mishap.lag) * mishap.gain * u
        load = mishap.load * plant.limit * (k >= 1.5 * LEG)
        x = plant.A @ x + plant.B @ (force + load) + rng.normal(0, mishap.gusts * plant.noise)
        x[0] += mishap.knock * (k == 2 * LEG + 50)
        x = x.clip(-1e3, 1e3)
        rows.append((goal, x[0]))
    return np.array(rows).T


def settled_error(plant, controller, mishap, seeds=range(3)):
    """The rms error in the second half of each leg."""
    errors = [np.subtract(*fly(plant, controller, mishap, seed)) for seed in seeds]
    return np.sqrt(np.mean(np.reshape(errors, (-1, LEG))[:, LEG // 2 :] ** 2))


class Textbook:
    """Offset-free LQG: a steady Kalman filter with an integrating load on the input, and a clipped LQR."""

    def __init__(self, plant):
        self.plant, A, B, n = plant, plant.A, plant.B, plant.n
        P = solve_discrete_are(A, B, np.diag(plant.Q), [[plant.R]])
        self.K = np.linalg.solve(plant.R + B.T @ P @ B, B.T @ P @ A)
        self.A, self.C = np.r_[np.c_[A, B], np.eye(1, n + 1, n)], np.pad(plant.C, ((0, 0), (0, 1)))
        W, V = (
            np.diag(np.r_[plant.noise, 0.003 * plant.limit] ** 2),
            SENSOR**2 * np.eye(len(self.C)),
        )
        P = solve_discrete_are(self.A.T, self.C.T, W, V)
        self.L = P @ self.C.T @ np.linalg.inv(self.C @ P @ self.C.T + V)

    def reset(self):
        self.s = np.zeros(len(self.A))

    def select_action(self, y, info):
        plant, s, goal = self.plant, self.s + self.L @ (y - self.C @ self.s), info["reference"]
        u = goal[0] * plant.unit[-1] - s[-1] - self.K @ (s[:-1] - goal)
        u = u.clip(-plant.limit, plant.limit)
        self.s = self.A @ s + np.r_[plant.B @ u, 0.0]
        return u

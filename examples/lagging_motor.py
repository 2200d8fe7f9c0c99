"""Learn what a plant remembers, a late and slow motor and gusts that last, and see how well."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

from foresee_agent import Agent, Problem

rng = np.random.default_rng(0)


def prior(x: Array, u: Array) -> Array:
    return x + 0.05 * jnp.array([x[1], u[0]])


class Cart:
    """Only its position and speed are observed."""

    def __init__(self) -> None:
        self.x, self.sent, self.force, self.gust = np.zeros(2), 0.0, 0.0, 0.0

    def step(self, u: np.ndarray) -> np.ndarray:
        self.force, self.sent = self.force + 0.25 * (self.sent - self.force), u[0]
        self.gust = 0.95 * self.gust + rng.normal(0, 0.05)
        self.x = self.x + 0.05 * np.array([self.x[1], self.force + self.gust])
        return self.x


def logged_run() -> tuple[list[np.ndarray], list[np.ndarray]]:
    """States and actions under a gentle controller, with noise on its commands."""
    cart = Cart()
    states, actions = [cart.x], []
    for _ in range(200):
        actions.append(-cart.x[:1] - 1.5 * cart.x[1:] + rng.normal(0, 1, 1))
        states.append(cart.step(actions[-1]))
    return states, actions


problem = Problem(prior, dt=0.05, reference=[1, 0], input_bounds=([-4], [4]), Q=[10, 0.1], R=0.01)
agent, errors, flagged = Agent(problem, horizon=20), [], []
plain, log = Agent(problem, horizon=20, adaptation="none"), [logged_run() for _ in range(3)]
for controller, learns in ((plain, False), (agent, False), (agent, True)):
    if learns:
        agent.learn(log)
        print(agent.validation)
    controller.reset()
    cart, misses, wrong = Cart(), [], False
    for _ in range(200):
        misses.append(cart.step(controller.select_action(cart.x))[0] - 1)
        wrong |= controller.report.model_mismatch
    errors.append(np.sqrt(np.mean(np.square(misses[100:]))))
    flagged.append(wrong)
for name, error in zip(("on the prior", "with adaptation", "after learning"), errors, strict=True):
    print(f"rms error {name}: {error:.3f} m")

found, figure = agent.validation, Figure(figsize=(7, 3), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(found.steps, found.prior_error[:, 0], color="0.5", label="prior")
left.plot(found.steps, found.error[:, 0], label="learned")
left.set(xlabel="steps ahead", ylabel="rms error in position (m)", xticks=[1, 5, 10, 15, 20])
right.plot(found.steps, found.coverage, label=["position", "speed"])
right.axhline(0.95, color="black", linestyle="--", linewidth=0.8)
right.set(xlabel="steps ahead", ylabel="inside the 95% interval", xticks=[1, 5, 10, 15, 20])
left.legend()
right.legend()
figure.savefig("validation.png")

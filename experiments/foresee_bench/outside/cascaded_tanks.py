"""Fits the Cascaded Tanks' first record, and simulates the second (Schoukens and others, 2016)."""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent import Agent, Log, Problem, discretise

DT, FULL = 4.0, 10.0  # seconds, and the level sensor's volts
GIVEN = 50  # readings of the second record, from which its first state is estimated
_EMPTY = 1e-3  # a root has no derivative at zero


def _rates(levels: Array, pump: Array, constants: Array) -> Array:
    """Torricelli's law. What overflows the upper tank is lost, though some really reaches the lower."""
    upper_outlet, lower_inlet, lower_outlet, gain = constants
    upper, lower = jnp.sqrt(jnp.maximum(levels, _EMPTY))
    return jnp.stack(
        [gain * pump[0] - upper_outlet * upper, lower_inlet * upper - lower_outlet * lower]
    )


def prior() -> Problem:
    step = discretise(_rates, DT)
    return Problem(
        lambda x, u, constants: jnp.minimum(step(x, u, constants=constants), FULL),
        dt=DT,
        reference=[FULL / 2] * 2,
        input_bounds=([0.0], [FULL]),
        constants=[0.05] * 4,
        measurement=lambda levels: levels[1:],
        observation_cov=0.02**2,
        initial_cov=(FULL / 5) ** 2,
    )


def free_run_error(agent: Agent, pump: np.ndarray, level: np.ndarray) -> float:
    simulated = agent.forecast(level[:GIVEN, None], pump[:-1]).mean[1:, 1]
    return float(np.sqrt(np.mean((simulated - level[GIVEN:]) ** 2)))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="the benchmark's dataBenchmark.csv")
    file = parser.parse_args(argv).file
    try:
        table = np.genfromtxt(file, delimiter=",", names=True)
        first, second = (table[["u" + part, "y" + part]] for part in ("Est", "Val"))
    except (OSError, ValueError, KeyError, IndexError) as error:
        parser.error(f"expected a CSV file with columns uEst, uVal, yEst and yVal: {error}")
    agent, tested = Agent(prior(), horizon=30), (second["uVal"], second["yVal"])
    print(f"the guesses: {free_run_error(agent, *tested):.2f} V")
    columns = {"pump": first["uEst"], "level": first["yEst"]}
    agent.learn(Log(columns, observations=["level"], actions=["pump"]), fit=range(4))
    print(f"learned: {free_run_error(agent, *tested):.2f} V")


if __name__ == "__main__":
    main()

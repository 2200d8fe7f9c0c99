"""An agent that learns the drone by flying its task, in place of the log that the runner gives."""

from foresee_agent import Agent, Problem
from foresee_bench.outside.drones import drone


class Exploring(Agent):
    learns = False  # from the runner's log

    def __init__(self, problem: Problem, horizon: int, train_samples: int) -> None:
        super().__init__(problem, horizon=horizon, train_samples=train_samples)
        self.learn(drone()[0])

"""The controller: observations in, actions out."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from foresee_agent.api import checkpoint, exporting
from foresee_agent.api.functional import Functional
from foresee_agent.api.shell import Shell
from foresee_agent.backends.export import check_target
from foresee_agent.config.settings import AgentSettings
from foresee_agent.config.storage import PathLike
from foresee_agent.core.setups.base import Models, Setup
from foresee_agent.core.setups.choice import agent_setup
from foresee_agent.errors import ConfigError
from foresee_agent.learning import weights
from foresee_agent.policies.base import Policy, held_policy
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.states import Observe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Agent(Shell[AgentSettings]):
    """Tunes a feedback policy online, under chance constraints on an EC-UT prediction.

    Args:
        problem: What to control.
        policy: A Policy, or the name of one.
        model: A JAX function (x, u) to (mean, cov), or a GaussianProcess, to use in place of the
            problem's prior.
        sigma_points: "ut", "genut", or a function from Moments to Points.
        observe: A function from an observation to the state, for `select_action` and `learn`.
        seed: Of the exploration in `learn`.
        **settings: The keys of `algo_config` that the config reference lists for the agent.
    """

    _FILE = checkpoint.AGENT

    def __init__(
        self,
        problem: Problem,
        *,
        policy: Policy | str | None = None,
        model: Any = None,
        sigma_points: Rule | str | None = None,
        seed: int = 0,
        observe: Observe | None = None,
        **settings: Any,
    ) -> None:
        self._user_policy = None if isinstance(policy, str) else held_policy(policy)
        settings["policy"] = policy if isinstance(policy, str) else None
        super().__init__(problem, model, sigma_points, seed, observe, settings)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._setup.parameter_names

    def select_action(self, obs: Any, info: Mapping[str, Any] | None = None) -> np.ndarray:
        """The physical action for an observed state. `report` then says what is expected of it.

        `info["current_step"]` indexes the reference; without it the agent counts its own steps. If it
        skips periods, the last action is taken to have been held.
        `info["constants"]` is their value from now on, or a forecast with a row for each step.
        `info["reference"]` is the goal from now on, or rows of which the first is for now.
        `info["applied_action"]` is what the plant was given in place of the last action.
        """
        self._episode, action = self._episode.advanced(obs, info, None, self._learner.read)
        return action

    def prepare(self) -> None:
        """Make the next step's plan now, from the predicted state. Call it once the action is sent.

        `select_action` then only corrects for its observation, and checks the margins from there. If
        the plan no longer serves, as after a push, a new goal or a skipped period, it plans again.
        """
        self._episode = self._episode.prepared()

    def plot(
        self,
        path: PathLike | None = None,
        *,
        states: Sequence[int] | Mapping[int, str] | None = None,
        inputs: Sequence[int] | Mapping[int, str] | None = None,
    ) -> "Figure":
        """Draw the last step's forecast, with its 95% intervals, bounds, reference and planned inputs.

        A bound is where a constraint begins to fail while the other variables stay at their means. The
        last panels have the margins that fail most, or else the least margin.

        Args:
            path: An image file to write. Without one the figure is pyplot's, for `plt.show()`.
            states: The indices to draw, or a mapping from them to titles. By default all.
            inputs: Likewise.
        """
        from foresee_agent.api.plot import plot  # Matplotlib is slow to import

        if self._episode.last is None:
            raise RuntimeError("there is no forecast to plot yet; call select_action first")
        return plot(self._episode.last, path, states, inputs)

    def tune_weights(
        self, score: Callable[..., float], tries: int = 100, *, seed: int = 0
    ) -> weights.Tuning:
        """Search for the weights with the least score, and keep them in `problem`, even on Ctrl-C.

        Each diagonal entry of Q, R and `input_change_weight` is multiplied by 0.001 to 1,000.

        Args:
            score: Runs the agent that it is given, and returns a number. An exception, infinity or NaN
                is a failed try. If it has an argument named `seed`, all tries get the same one, and the
                choice is confirmed on fresh ones.
            tries: The most calls of `score`.
            seed: Of the search.

        Returns:
            The scores `before` and `after`, the counts of `tries` and `failures`, and whether the
            score was noisy and so had to be `confirmed`.
        """
        return weights.tune(self, score, tries, seed)

    def functional(self) -> Functional:
        """This agent as it is now, as pure functions for `jax.jit`, `vmap` and `scan`, in float64.

        Returns:
            An object with `init()`, which gives a state; `step(state, observation, *, reference=,
            constants=, applied_action=)`, which gives the next state and the action; `prepare(state)`;
            and `report(state)`.
        """
        self._require_one_step("made functional", "the functional controller")
        return Functional(self._setup, self._learner.read)

    def export(
        self,
        folder: PathLike,
        precision: str = "float64",
        states: Any = None,
        name: str = "foresee",
    ) -> None:
        """Write the controller as self-contained C99, whose `make check` compares it with this one.

        Args:
            folder: Where to. An earlier export there is replaced, and no other file is.
            precision: "float64", or "float32" for a microcontroller.
            states: The observed states of an episode, for the check to replay. By default one is
                simulated on the agent's model. The first stands in for a goal's unweighted entries.
            name: The prefix of every C name and file. Two exports in one program need two names.
        """
        check_target(folder, precision, name)
        self._require_one_step("exported", "the exported controller")
        exporting.write(self._setup, folder, precision, name, states)

    def _require_one_step(self, done: str, result: str) -> None:
        if self._settings.update == "paper":
            raise ConfigError(f"the paper's rule needs CVXPY, so it cannot be {done}", "update")
        self._warn_of_deadline(result, stacklevel=4)

    def _system(self) -> dict[str, Any]:
        return super()._system() | {"policy": "named" if self._user_policy is None else "custom"}

    def _identity(self) -> dict[str, Any]:
        return self._system() | {"parameters": list(self.parameter_names)}

    def _setup_for(self, models: Models) -> Setup:
        return agent_setup(models, self._settings, self._rule, self._user_policy)

    def _exploring(self) -> AgentSettings:
        return self._settings

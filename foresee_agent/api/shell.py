"""The stateful shell that an Agent and a SafetyFilter share: the model, the episode and the file."""

import abc
import copy
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, TypeVar

import cloudpickle

from foresee_agent.api import checkpoint, exporting, stored
from foresee_agent.api.forecast import forecast
from foresee_agent.backends.captured import refreshed
from foresee_agent.config.settings import AgentSettings, FilterSettings
from foresee_agent.config.storage import PathLike
from foresee_agent.core.episode import Episode
from foresee_agent.core.report import Estimate, Report
from foresee_agent.core.setups.base import Models, Setup
from foresee_agent.errors import FormatError
from foresee_agent.learning.learner import Learner, stored_gp
from foresee_agent.learning.observed import is_log
from foresee_agent.learning.practice import Training, explore
from foresee_agent.learning.validation import Validation
from foresee_agent.policies.base import Policy
from foresee_agent.prediction.checks import check_rule
from foresee_agent.prediction.front import Prediction
from foresee_agent.prediction.rules import RULES, Rule, find_rule, held_rule
from foresee_agent.problem.problem import Problem
from foresee_agent.problem.states import Observe

S = TypeVar("S", bound=AgentSettings | FilterSettings)
Self = TypeVar("Self", bound="Shell[Any]")


class Shell(abc.ABC, Generic[S]):
    _FILE: ClassVar[checkpoint.Kind]
    _user_policy: Policy | None = None

    def __init__(
        self,
        problem: Problem,
        model: Any,
        sigma_points: Rule | str | None,
        seed: int,
        observe: Observe | None,
        settings: dict[str, Any],
    ) -> None:
        settings["sigma_points"] = sigma_points if isinstance(sigma_points, str) else None
        self._settings: S = self._FILE.settings.parse(settings)  # type: ignore[assignment]
        self._rule = held_rule(
            sigma_points if callable(sigma_points) else self._settings.sigma_points
        )
        self._learner = Learner(problem, self._settings, model, seed, observe)
        check_rule(self._rule, problem.n)
        self._episode = Episode.of(self._setup_for(self._learner.models))
        self._training: Training | None = None

    @property
    def problem(self) -> Problem:
        """Assign a new one to move the goal or a bound. At equal sizes nothing is recompiled."""
        return self._learner.problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self._hand_over(self._learner.for_problem(refreshed(problem)))

    @property
    def gp(self) -> Any:
        """The fitted GaussianProcess, if there is one."""
        return self._learner.gp_after(self._episode.update)

    @property
    def validation(self) -> Validation | None:
        """Held-out error and coverage along the horizon, for the prior and the learned model."""
        return None if self._learner.gp is None else self._learner.gp.validation

    @property
    def training(self) -> Training | None:
        """What happened in the last `learn`, if that explored an env."""
        return self._training

    def learn(self, source: Any, fit: Sequence[int] | None = None) -> None:
        """Fit the GP to a Log, Transitions, a tuple (state, action, next_state), or a list of episodes.

        The constants whose indices are in `fit` are fitted first, from the problem's values as guesses.
        `problem` then has the fitted values and their spread, and `validation` their intervals.

        Given a Gymnasium env, an agent first runs the task there, with noise on its actions and
        under its chance constraints, for `train_samples` transitions.
        """
        learner, training = copy.copy(self._learner), None
        chosen = learner.to_fit(fit)
        if not is_log(source) and learner.samples:
            training = explore(source, learner, self._exploring(), self._rule, self._user_policy)
        learner.learn(source if training is None else training.transitions, chosen)
        self._hand_over(learner)
        self._training = training

    def forecast(self, observations: Any, actions: Any) -> Prediction:
        """The state under the actions that go beyond the last observation. Nothing here changes.

        Args:
            observations: T of them, oldest first. A model with a memory gains from a second or two.
            actions: The T - 1 between the observations, and then one for each step ahead.

        Returns:
            Row 0 is the last observation, or its estimate. The model is the present one,
            with what it has learned online. Time starts at the first observation, and the constants
            are the problem's.
        """
        return forecast(self._episode, observations, actions, self._learner.read)

    def reset(self) -> None:
        """Start an episode, and compile whatever is not yet."""
        self._episode = Episode.of(self._setup)
        self._setup.program  # noqa: B018

    @property
    def report(self) -> Report | None:
        """What the last step of this episode found."""
        return self._episode.last and self._episode.last.report

    @property
    def estimate(self) -> Estimate | None:
        """The state and the constants as the last step of this episode took them: `mean`, `cov`,
        `constants` and `constants_cov`. What it found of the plant is in `input_gain`, `disturbance`,
        `state_disturbance`, `delay`, `observation_cov` and `rejected`."""
        return self._episode.last and self._episode.last.estimate

    def save(self, path: PathLike) -> None:
        """Store the settings, the learned model and the episode so far."""
        arrays = self._learner.arrays() | stored.arrays_of(self._episode)
        saved = checkpoint.Checkpoint(self._settings, self._identity(), self._episode.step, arrays)
        checkpoint.write(path, saved, self._FILE)

    def load(self, path: PathLike) -> None:
        """Become the saved one, whose problem and own policy or model this one must share."""
        saved, before = checkpoint.read(path, self._FILE), dict(vars(self))
        try:
            prior = self._learner.fingerprint(stored_gp(saved.arrays, "gp.", path))
            checkpoint.require_match(path, saved.identity, self._system() | {"prior": prior})
            checkpoint.require_own_code(path, saved.settings, self._settings)
            # The backend is a matter of the machine, so it is not in the file.
            self._settings = saved.settings.model_copy(update={"backend": self._settings.backend})
            if saved.identity["sigma_points"] != "custom":
                self._rule = find_rule(saved.settings.sigma_points)
            self._learner = self._learner.restored(saved.settings, saved.arrays, path)
            self._episode = Episode.of(self._setup_for(self._learner.models))
            checkpoint.require_match(path, saved.identity, self._identity())
            self._episode = stored.restored(
                self._setup, saved.arrays, saved.step, saved.version, path
            )
        except (ValueError, FormatError) as error:
            vars(self).update(before)
            named = isinstance(error, FormatError)
            raise FormatError(str(error) if named else f"{path}: {error}") from None

    def __deepcopy__(self: Self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # which, unlike pickle, takes a problem's lambdas

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def _system(self) -> dict[str, Any]:
        """What a checkpoint must match before its settings are taken over."""
        problem = self.problem
        return {
            "states": problem.n,
            "inputs": problem.m,
            "dt": problem.dt,
            "prior": self._learner.fingerprint(self._learner.gp),
            "sigma_points": "named" if self._rule in RULES.values() else "custom",
        }

    def _identity(self) -> dict[str, Any]:
        """And what it must match after."""
        return self._system()

    @property
    def _setup(self) -> Setup:
        return self._episode.setup

    def _warn_of_deadline(self, result: str, stacklevel: int = 3) -> None:
        if self._settings.deadline:
            whole = f"{result} is not the whole {self._FILE.name}"
            warnings.warn(f"{whole}. {exporting.NO_CLOCK}", stacklevel=stacklevel)

    def _hand_over(self, learner: Learner) -> None:
        old, setup = self._setup, self._setup_for(learner.models)
        if setup.models.logged is old.models.logged:
            setup.warned = old.warned
        self._learner, self._episode = learner, self._episode.under(setup)

    @abc.abstractmethod
    def _setup_for(self, models: Models) -> Setup: ...

    @abc.abstractmethod
    def _exploring(self) -> AgentSettings:
        """The settings of the agent that explores in `learn`."""

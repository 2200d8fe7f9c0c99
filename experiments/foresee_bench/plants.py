"""Any task, ours, the host's or a user's, behind one interface in physical actions."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from foresee_agent import ConfigError, Problem
from foresee_agent.config import limits
from foresee_agent.config.choices import as_the_host_reads
from foresee_agent.config.constraint_specs import ConstraintSpec
from foresee_agent.config.merging import merged
from foresee_agent.config.schema import Positive, Section
from foresee_agent.errors import under, unknown
from foresee_agent.host import faults, registry
from foresee_agent.host.events import without_events
from foresee_agent.problem.clock import Outlook
from foresee_agent.problem.gym_env import GymEnv
from foresee_bench import user_tasks
from foresee_bench.scoring import Scorer
from foresee_envs import TASKS, PlanarQuadrotor

HOST_TASKS = ("quadrotor", "cartpole")
Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def require_host(what: str, key: str = "") -> None:
    if not registry.available():
        raise ConfigError(
            f"{what} needs safe-control-gym, which {registry.trouble()}; see {registry.URL}", key
        )


def defaults(task: str, from_files: bool) -> dict[str, Any]:
    """The `task_config` and `algo_config` that a run of the task starts from."""
    return _kind(task).defaults(task, from_files)


def host_class(name: str) -> Any:
    from safe_control_gym.utils.registration import load

    entry = registry.specs()[name].entry_point
    return entry if callable(entry) else load(entry)


def accepted_keys(name: str) -> set[str]:
    """What a host class reads. It swallows other keys in silence."""
    made = host_class(name)
    makers = (
        [vars(base).get("__init__") for base in made.__mro__] if inspect.isclass(made) else [made]
    )
    named = {
        key
        for maker in makers
        if inspect.isfunction(maker)
        for key in inspect.signature(maker).parameters
    }
    return (named | set(registry.specs()[name].get_config() or ())) - {"self", "kwargs"}


class _HostTaskChecks(Section):
    """The keys of a host task whose mistakes it would not name."""

    ctrl_freq: Positive = 1
    pyb_freq: Positive = 1
    episode_len_sec: Positive = 1
    inertial_prop: dict[str, Positive] | None = None


def _labelled(names: Sequence[str], units: Sequence[str]) -> list[str]:
    return [n if unit == "-" else f"{n} ({unit})" for n, unit in zip(names, units, strict=False)]


class Plant:
    """`reset`, `step` and `close` as in Gymnasium, `state`, and what figures need to know.

    `Plant(task, config)` makes the subclass for that kind of task. Observations begin with the
    state, and a step's info may hold `mse`, `constraint_violation` and `constraint_values`.
    """

    config: dict[str, Any]  # with its defaults
    steps: int  # of a whole episode
    position: tuple[int, ...]  # the two states to draw a path in, or one if there is no such plane
    state_labels: list[str]
    action_labels: list[str]
    constraint_labels: list[str] | None = None  # if states and margins are to be drawn over time
    padding: float | None = 1.0  # of the drawn plane; None if its scale is not known
    _env: Any

    def __new__(cls, task: str, config: dict[str, Any]) -> "Plant":
        return super().__new__(_kind(task))

    def __getnewargs__(self) -> tuple[str, dict[str, Any]]:
        return self.task, self.config  # the host's RL agents may send `host_env` to other processes

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        self.task = task
        self.workarounds: list[str] = []

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        raise NotImplementedError

    def problem(self, prior: dict[str, float]) -> Problem:
        """The task as a controller sees it, with the prior's properties changed as given."""
        raise NotImplementedError

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        raise NotImplementedError

    def step(self, action: np.ndarray) -> Step:
        raise NotImplementedError

    @property
    def state(self) -> np.ndarray:
        return np.array(self._env.state, dtype=float)

    @property
    def seed(self) -> int:
        """Of a run that names none."""
        return self.config.get("seed") or 0

    def check(self) -> None:
        """Raise a ConfigError for a mistake that shows only once the env runs."""

    def for_training(self) -> "Plant":
        """Another plant of this task, without what no controller should foresee."""
        return Plant(self.task, without_events(self.config))

    def goal_reached(self, info: dict[str, Any]) -> bool:
        return bool(info.get("goal_reached", getattr(self._env, "goal_reached", False)))

    def close(self) -> None:
        self._env.close()


class RegisteredPlant(Plant):
    """A task in the host's registry, which its controllers can fly too."""

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(task, config)
        with under("task_config"):
            self._open(config)

    def _open(self, config: dict[str, Any]) -> None:
        raise NotImplementedError

    def host_env(self, **changes: Any) -> Any:
        """A fresh env of this task in the host's form: the `env_func` of its controllers."""
        from safe_control_gym.utils.registration import make

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*precision lowered")
            return faults.undamped(make(self.task, **{**merged(self.config, {}), **changes}))

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        """From an action of the host's form of this task."""
        raise NotImplementedError


class _OurPlant(RegisteredPlant):
    def _open(self, config: dict[str, Any]) -> None:
        env = self._env = TASKS[self.task](**config)
        self.config, self.steps, self.position = env.settings.model_dump(), env.steps, env.position
        self.state_labels = _labelled(env.state_labels, env.state_units)
        self.action_labels = _labelled(env.action_labels, env.action_units)

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        return TASKS[task].defaults()

    def problem(self, prior: dict[str, float]) -> Problem:
        return self._env.problem(prior)

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        return self._env.reset(seed=seed)

    def step(self, action: np.ndarray) -> Step:
        return self._env.step(self._env.from_physical(action))

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        return self._env.to_physical(action)


class _HostPlant(RegisteredPlant):
    def _open(self, config: dict[str, Any]) -> None:
        from foresee_agent.host.reading import GymView

        self.config = as_the_host_reads(config)
        self._check_host_config()
        host = self._env = self._make_checked()
        self._view, self.steps = GymView(host), int(np.ceil(host.CTRL_STEPS))
        n, m = host.symbolic.nx, host.symbolic.nu
        names = list(getattr(host, "STATE_LABELS", [f"x{i}" for i in range(n)]))
        self.state_labels = _labelled(names, getattr(host, "STATE_UNITS", ["-"] * n))
        self.action_labels = _labelled(
            getattr(host, "ACTION_LABELS", [f"u{i}" for i in range(m)]),
            getattr(host, "ACTION_UNITS", ["-"] * m),
        )
        self.position = (0, names.index("z") if "z" in names[1:] else n // 2)
        self.workarounds += [faults.UNDAMPED] if faults.has_damping_fault(host) else []

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        """The task's study. Files written for the host's tasks start from the host's own defaults."""
        if task in HOST_TASKS:
            require_host(f"'{task}'", "task")
        if task not in registry.specs():
            raise ConfigError(unknown("task", task, [*TASKS, *HOST_TASKS]), "task")
        own = {"task_config": registry.specs()[task].get_config(), "algo_config": {}}
        studied = task == "quadrotor" and not from_files
        return merged(own, PlanarQuadrotor.defaults()) if studied else own

    def problem(self, prior: dict[str, float]) -> Problem:
        from foresee_agent.host.reading import read_problem

        return read_problem(self._env, prior)

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        return self._view.reset(seed=seed)

    def step(self, action: np.ndarray) -> Step:
        return self._view.step(action)

    def to_physical(self, action: np.ndarray) -> np.ndarray:
        return self._env.denormalize_action(action)

    def _check_host_config(self) -> None:
        known = accepted_keys(self.task) | {"physics"}  # its own cartpole files set this one
        for key in self.config.keys() - known:
            raise ConfigError(unknown("key", key, known), key)
        given = {key: self.config.get(key) for key in _HostTaskChecks.model_fields}
        if isinstance(given["inertial_prop"], list):
            given["inertial_prop"] = {
                str(i): value for i, value in enumerate(given["inertial_prop"])
            }
        checked = _HostTaskChecks.parse(given)
        if checked.episode_len_sec * checked.ctrl_freq > limits.EPISODE_STEPS:
            raise ConfigError(
                f"gives more than the limit of {limits.EPISODE_STEPS} steps", "episode_len_sec"
            )
        for i, spec in enumerate(self.config.get("constraints") or []):
            if self.task in HOST_TASKS and not (isinstance(spec, dict) and "bound" in spec):
                with under(f"constraints.{i}"):
                    ConstraintSpec.parse(spec)

    def _make_checked(self) -> Any:
        try:
            return self.host_env()
        except (AssertionError, ValueError, TypeError, KeyError, IndexError) as error:
            raise ConfigError(f"safe-control-gym refuses it: {error!r}") from None


class _UserPlant(Plant):
    """`module:factory`. Its state is known only through its observations."""

    padding = None

    def __init__(self, task: str, config: dict[str, Any]) -> None:
        super().__init__(task, config)
        self.config, self._env, problem = user_tasks.make(self.task, config)
        with user_tasks.blamed(self.task):
            self._view, self._problem = GymEnv(self._env, problem), problem
            self.steps = user_tasks.time_limit(self._env)
            self.state_labels = _labelled(*user_tasks.labels(self._env, "state", "x", problem.n))
            self.action_labels = _labelled(*user_tasks.labels(self._env, "action", "u", problem.m))
        self.action_space = self._view.action_space  # so that training records what is sent
        self.position, self._scorer = user_tasks.plane(self._env, problem.n), Scorer(problem)
        self.constraint_labels = self._scorer.labels

    @staticmethod
    def defaults(task: str, from_files: bool) -> dict[str, Any]:
        user_tasks.factory(task)
        return {"task_config": {}, "algo_config": {}}

    def problem(self, prior: dict[str, float]) -> Problem:
        if prior:
            raise ConfigError("this task's prior is its factory's; change it through task_config")
        return self._problem

    def reset(self, seed: int | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        self._state, given = self._view.reset(seed)
        self._first, self._count = self._state, 0
        self._outlook = Outlook.nominal(self._problem.constants)
        return self.state, self._constants(given)

    def _constants(self, given: Any) -> dict[str, Any]:
        """What the env's info says of the problem's constants, for the controller and the score."""
        if not (self._problem.k and isinstance(given, Mapping) and "constants" in given):
            return {}
        self._outlook = self._outlook.told(given, self._count)
        return {"constants": given["constants"]}

    def step(self, action: np.ndarray) -> Step:
        before, sent = self._state, np.ravel(self._view.sendable(action))
        self._state, reward, terminated, truncated, given = self._view.step(sent)
        self._count += 1
        if not np.isfinite(self._state).all():
            raise RuntimeError(f"the env's state is {self._state.tolist()} at step {self._count}")
        if self._count >= self.steps and not (terminated or truncated):
            raise RuntimeError(
                f"the episode has not ended after {self.steps} steps; give it a length with "
                "gymnasium.wrappers.TimeLimit(env, max_episode_steps)"
            )
        then, info = self._outlook.ahead(self._count - 1, 0), self._constants(given)
        constants = np.vstack([then, self._outlook.ahead(self._count, 0)])
        info |= self._scorer.score(self._first, before, sent, self._state, self._count, constants)
        info |= user_tasks.reported(given)
        return self.state, user_tasks.number(reward, "reward"), terminated, truncated, info

    @property
    def state(self) -> np.ndarray:
        return self._state.copy()

    @property
    def seed(self) -> int:
        return 0  # a key of that name is the factory's own affair

    def check(self) -> None:
        with user_tasks.blamed(self.task):
            user_tasks.try_out(self._view, self._problem)

    def goal_reached(self, info: dict[str, Any]) -> bool:
        return info["goal_reached"]

    def for_training(self) -> Plant:
        return Plant(self.task, self.config)

    def close(self) -> None:
        if hasattr(self._env, "close"):
            self._env.close()


def _kind(task: str) -> type[Plant]:
    return _OurPlant if task in TASKS else _UserPlant if ":" in task else _HostPlant

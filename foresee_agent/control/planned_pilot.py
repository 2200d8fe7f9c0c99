"""Flying the `planned` policy."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from foresee_agent.backends.packed import Packed, pack, unpack
from foresee_agent.backends.precision import float64
from foresee_agent.config import storage
from foresee_agent.control.pilot import Moment, Report
from foresee_agent.control.settings import AgentSettings
from foresee_agent.errors import ConfigError, under
from foresee_agent.learning.course import Course, chart, unweighted
from foresee_agent.learning.learner import Learner
from foresee_agent.learning.regulator import Regulator
from foresee_agent.learning.steady import Model, Surveyor
from foresee_agent.policies import planned
from foresee_agent.prediction.rules import Rule
from foresee_agent.problem.lifting import LiftedModel, lift
from foresee_agent.problem.rows import BACKOFF_SHARE, aimed
from foresee_agent.tuning.chance import beta
from foresee_agent.tuning.planned.memory import Memory
from foresee_agent.tuning.planned.search import opening
from foresee_agent.tuning.planned.step import Findings, one_turn, step
from foresee_agent.tuning.planned.system import Design, System
from foresee_agent.tuning.result import Status
from foresee_agent.tuning.setup import square_root

DEFAULTS = {"iterations": 20, "first_iterations": 100, "tolerance": 1e-3, "smoothness": 0.0}
_ROUNDING = 1e-6  # the share of a row's extent that is kept clear whatever the backoff


class PlannedPilot:
    _memory: np.ndarray  # packed, as are the findings
    _findings: np.ndarray | None
    _origin: np.ndarray | None  # the state that stands in for the goal's unweighted entries

    def __init__(self, learner: Learner, settings: AgentSettings, rule: Rule) -> None:
        self.learner, self._rule = learner, rule
        self._settings: Any = settings.filled(DEFAULTS)
        s, problem = self._settings, learner.problem
        with under("policy_config"):
            self._design = Design.parse(s.policy_config)
        if s.update != "sqp" or s.knots:
            message = "needs a policy with parameters of its own, such as 'linear', not 'planned'"
            raise ConfigError(message, "knots" if s.knots else "update")
        self._n, self._rows = problem.n, sum(len(c.lower) for c in problem.constraints)
        n = problem.n + 2 * problem.m * (s.smoothness > 0)
        self._blank = Memory.blank(s.horizon, n, problem.m, self._rows)
        self._no_findings = Findings.blank(s.horizon, n, self._rows)
        self._step: Packed | None = None
        self.restart()

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return planned.parameter_names(self._settings.horizon, self._n, self.learner.problem.m)

    def take_over(self, other: Any) -> None:
        if not isinstance(other, PlannedPilot):
            return
        old = unpack(other._memory, other._blank)
        # Only the plan lasts: the sizes, multipliers and waits were another problem's.
        kept = self._blank._replace(schedule=old.schedule, final=old.final, probe=old.probe)
        self._memory = pack(kept._replace(begun=old.begun))
        self._last_report = other.report()

    def prepare(self) -> None:
        if self._step is not None:
            return
        self._system = system = self._assemble()
        arguments: list[Any] = [self._blank, np.zeros(system.n), np.zeros(())]
        results: list[Any] = [self._blank, np.zeros(system.m), self._no_findings]
        if self._settings.deadline is None:
            self._step = Packed(step, system, arguments, results)
        else:
            with float64():
                search = jax.eval_shape(lambda memory: opening(system, memory), self._blank)
            self._no_search = np.zeros(sum(leaf.size for leaf in jax.tree.leaves(search)))
            results += [search, np.zeros(())]
            self._step = Packed(one_turn, system, [*arguments, search], results)
        # A program's first call does some setting up, which must not fall in the first step.
        self._run(pack(self._blank), np.full(system.n, np.nan), 0, 0.0)

    def restart(self) -> None:
        self._memory, self._findings, self._origin = pack(self._blank), None, None
        self._last_report: Report | None = None

    def follow_model(self) -> None:
        if self._step is not None:
            self._change(model=self._lifted(self.learner.model))

    def act(self, now: Moment) -> np.ndarray:
        self.prepare()
        state = now.state
        if self._origin is None:
            self._orient(state)
        if len(state) < self._system.n:
            trim = self._system.course.trim[0]
            last = trim if now.last_action is None else now.last_action
            state = np.concatenate((state, last, 0 * last))
        self._memory, action, self._findings = self._run(
            self._memory, state, now.step, now.deadline
        )
        return action

    def report(self) -> Report | None:
        if self._findings is None:
            return self._last_report
        found, n = unpack(self._findings, self._no_findings), self._n
        if not math.isfinite(found.cost):
            status = Status.MODEL_FAILED
        elif not found.solved:
            status = Status.SOLVER_FAILED
        else:
            status = Status.FEASIBLE if found.feasible else Status.INFEASIBLE
        return Report(
            status,
            int(found.iterations),
            planned.parameters(unpack(self._memory, self._blank).schedule, n),
            self._margins(found.margins),
            found.mean[:, :n],
            found.cov[:, :n, :n],
            float(found.cost),
            np.inf,
        )

    def arrays(self) -> dict[str, np.ndarray]:
        origin = {} if self._origin is None else {"origin": self._origin}
        return _named(unpack(self._memory, self._blank)) | origin

    def restore(self, arrays: dict[str, np.ndarray], path: storage.PathLike) -> None:
        shapes = {name: array.shape for name, array in _named(self._blank).items()}
        # The constraints may have changed since, and then only the plan lasts.
        for name in ("plan.duals.rows", "plan.extent"):
            if name in arrays and arrays[name].shape != shapes[name]:
                arrays = arrays | {name: np.zeros(shapes[name])}
        self._memory = pack(list(storage.checked(arrays, shapes, path).values()))
        if "origin" in arrays:
            origin = storage.checked(arrays, {"origin": (self._n,)}, path)["origin"]
            self.prepare()
            self._orient(origin)

    def _run(self, memory: np.ndarray, state: np.ndarray, index: int, deadline: float) -> Any:
        assert self._step is not None
        if self._settings.deadline is None:
            return self._step(memory, state, (index,))
        search, going = self._no_search, True
        while going:
            *results, search, more = self._step(memory, state, (index,), search)
            going = bool(more[0]) and time.perf_counter() < deadline
        return results

    def _margins(self, two_sided: np.ndarray) -> np.ndarray:
        """A row of the state is listed at the state's step. The inputs' bounds always hold."""
        system, rows = self._system, self._rows
        sides = np.where(np.isfinite(np.r_[system.lower, system.upper]), two_sided, np.inf)
        nearest, on_state = np.minimum(sides[:, :rows], sides[:, rows:]), system.on_state
        margins = np.full((system.horizon + 1, rows + system.m), np.inf)
        margins[1:, :rows][:, on_state] = nearest[:, on_state]
        margins[:-1, :rows][:, ~on_state] = nearest[:, ~on_state]
        return margins

    def _lifted(self, model: Model) -> Model:
        return LiftedModel(model, self._n) if self._settings.smoothness else model

    def _orient(self, state: np.ndarray) -> None:
        self._origin = state
        if unweighted(self.learner.problem).any():
            self._change(course=self._course(state))

    def _course(self, state: np.ndarray) -> Course:
        return chart(self._surveyor, np.pad(state, (0, self._surveyor.problem.n - len(state))))

    def _change(self, **parts: Any) -> None:
        assert self._step is not None
        self._system = dataclasses.replace(self._system, **parts)
        self._step = self._step.on(self._system)

    def _assemble(self) -> System:
        s, fitted = self._settings, self.learner.fitted_model
        deviations = beta(s.chance, s.risk)
        problem = aimed(self.learner.problem, deviations, s.backoff)
        start = problem.reference[0]
        if s.smoothness:
            regulator = Regulator(problem, fitted, s.horizon)
            weight = s.smoothness * regulator.curvature(regulator.nominal)[1]
            problem = lift(problem, LiftedModel(fitted, self._n), weight)
        self._surveyor = Surveyor(problem, self._lifted(fitted))
        lower, upper, units = (
            np.concatenate([np.zeros(0), *map(part, problem.constraints)])
            for part in (lambda c: c.lower, lambda c: c.upper, lambda c: c.units())
        )
        numbers = {
            "backoff_share": BACKOFF_SHARE if s.backoff is None else _ROUNDING,
            "beta": deviations,
            "terminal": s.terminal_cost,
            **s.model_dump(include={"tolerance", "first_iterations", "iterations", "tune_every"}),
        }
        return System(
            problem=problem,
            model=self._lifted(self.learner.model),
            rule=self._rule,
            course=self._course(start),
            lower=lower,
            upper=upper,
            backoff=(s.backoff or 0.0) * units,
            input_root=square_root(problem.R),
            horizon=s.horizon,
            conic=s.chance == "conic",
            **{name: np.array(value, float) for name, value in numbers.items()},
            **self._design.model_dump(),
        )


def _named(memory: Memory) -> dict[str, np.ndarray]:
    leaves = jax.tree_util.tree_flatten_with_path(memory)[0]
    return {f"plan{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}

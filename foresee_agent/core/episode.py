"""Running the step: checking what a caller gives, and holding an episode's state."""

import copy
import dataclasses
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from foresee_agent.api import stored
from foresee_agent.backends.packed import pack, unpack
from foresee_agent.core.controller import Seen, State
from foresee_agent.core.observations import read_applied, read_step, warn_of_near_misses
from foresee_agent.core.report import Estimate, Report, estimate_of, of_true_state
from foresee_agent.core.setups.base import Setup
from foresee_agent.core.stepper import Stepper
from foresee_agent.estimation import mismatch
from foresee_agent.estimation.building import filters
from foresee_agent.estimation.online import updated, updated_model
from foresee_agent.problem.integration import check_integration
from foresee_agent.problem.lifting import Model
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.states import read_state, unbiased


class Runner:
    """One episode after another of a Setup."""

    _state: np.ndarray | None  # packed, as are the findings
    _stored: dict[str, np.ndarray]  # the state's arrays, until its first step here
    _findings: np.ndarray | None
    _report: Report | None  # of the runner before, until this one has acted
    _estimate: Estimate | None  # likewise
    _origin: np.ndarray | None  # the episode's first state, lifted
    _applied: np.ndarray | None  # in place of the last action
    _program: Stepper

    def __init__(self, setup: Setup) -> None:
        self.setup, problem = setup, setup.learner.problem
        # Read once, since an Equinox module's attributes are slow.
        self._problem, self._n, self._p, self._k = problem, problem.n, problem.p, problem.k
        self._gaps, self._delay = problem.measurement is not None, problem.delay
        self._keys = ("current_step", "reference", *["constants"] * bool(problem.k))
        estimates, cov = filters(problem, setup.settings.estimator), problem.constants_cov
        estimated = estimates and cov is not None and np.diag(cov) > 0
        self.nominal = Preview.nominal(problem.constants, estimated)
        self.observe = setup.learner.read
        self.warns = True  # until it has said once that the model is wrong
        self.deadline = getattr(setup.settings, "deadline", None) or np.inf
        self.restart()

    def restart(self) -> None:
        self._state = self._findings = self._report = self._estimate = self._origin = (
            self._applied
        ) = None
        self.step, self._stored = 0, {}
        self._constants = self.nominal
        self._reference = Preview(np.zeros((0, self._n)))

    def fork(self) -> "Runner":
        """Another, with an episode of its own."""
        other = copy.copy(self)
        other.restart()
        return other

    def at(
        self, state: np.ndarray, findings: np.ndarray | None, step: int, constants: Preview
    ) -> "Runner":
        """Another, to read or take over an episode that was run elsewhere. The arrays are packed."""
        other = self.fork()
        other._state, other._findings = state, findings
        other.step, other._constants = step, constants
        return other

    def act(self, obs: Any, info: Mapping[str, Any] | None, request: Any = None) -> np.ndarray:
        """Nothing changes if what is given is refused."""
        deadline, setup = time.perf_counter() + self.deadline, self.setup
        x, step = read_state(obs, self._p, self.observe, self._gaps), read_step(info, self.step)
        constants, reference, applied = self._constants, self._reference, self._applied
        if info:
            warn_of_near_misses(info, self._keys)
            constants, reference = (
                constants.told(info, step),
                reference.told(info, step, "reference"),
            )
            applied = read_applied(info, applied)
        if self._state is None:
            self.begin(x)
        blank = setup.blank[1]
        self._state, action, self._findings = self._program(
            deadline,
            self._state,
            x,
            step,
            blank.applied if applied is None else applied,
            constants.ahead(step, self._delay + setup.horizon) if self._k else blank.constants,
            len(reference.table),
            reference.ahead(step, self._delay + 2 * setup.horizon)
            if len(reference.table)
            else blank.reference,
            blank.request if request is None else request,
        )
        self._constants, self._reference, self._applied, self.step = (
            constants,
            reference,
            None,
            step + 1,
        )
        if self._state[0] and self.warns:
            self.warns = False
            warnings.warn(mismatch.WARNING, stacklevel=3)
        return action.copy()

    def amend(self, action: np.ndarray) -> None:
        """The plant is given `action`, and not the one that the step chose."""
        self._applied = action

    @property
    def constants(self) -> Preview:
        return self._constants

    @property
    def findings(self) -> Any:
        return unpack(self._findings, self.setup.findings)

    @property
    def seen(self) -> Seen:
        return unpack(self._findings, (self.setup.findings, self.setup.seen))[1]

    @property
    def estimate(self) -> Estimate | None:
        if self._findings is None:
            return self._estimate
        return estimate_of(self.setup.lift, self.seen, self.state.last)

    @property
    def feasible(self) -> bool:
        """The planned tuner's first finding, read without unpacking the rest."""
        return bool(self._findings[0])  # type: ignore[index]

    @property
    def state(self) -> State:
        if self._state is None:
            return stored.resumed(self.setup.blank[0], self.setup.keys, self._stored, self.step)
        return unpack(self._state, self.setup.blank[0])

    @property
    def model(self) -> Model:
        """With what has been learned online."""
        return updated_model(self.setup.learner.model, self.state.update)

    @property
    def gp(self) -> Any:
        gp: Any = self.setup.learner.gp
        if not self.arrays().get("update.begun") or (update := self.state.update) is None:
            return gp
        return dataclasses.replace(
            gp, posterior=updated(gp.posterior, update), noise=gp.noise + update.noise
        )

    def report(self) -> Report | None:
        if self._findings is None:
            return self._report
        state = self.state
        report = self.setup.report(self.findings, state.memory)
        return report and of_true_state(report, self.setup.lift, self.seen).flagged(
            state.mismatch.raised, self._risk_left(state)
        )

    def _risk_left(self, state: State) -> float | None:
        s, budget = self.setup.settings, self.setup.controller.budget
        if budget is not None and state.account is not None:
            return budget.left(state.account)
        if s.episode_risk is None:
            return None
        return s.episode_risk * (-self.step % s.episode_steps) / s.episode_steps

    def arrays(self) -> dict[str, np.ndarray]:
        """The episode so far, by the names that a checkpoint has."""
        found = self._stored if self._state is None else stored.episode(self.state, self.setup.keys)
        given = {"constants": self._constants, "reference": self._reference}
        found = found | {
            key: rows.rest(self.step) for key, rows in given.items() if rows.table.size
        }
        own = {"origin": self._origin, "last_action": self._applied}
        return found | {key: value for key, value in own.items() if value is not None}

    def restore(self, arrays: dict[str, np.ndarray], step: int) -> None:
        """Go on from `arrays`, as far as they fit."""
        self.restart()
        self.step, self._origin = step, arrays.get("origin")
        self._constants = self._constants.told(arrays, step)
        self._reference = self._reference.told(arrays, step, "reference")
        self._stored = {key: a for key, a in arrays.items() if key in stored.keys(self.setup.keys)}

    def take_over(self, other: "Runner") -> None:
        """Go on with the episode of one for another problem or another fit."""
        old, new = other.setup.learner, self.setup.learner
        lasting = {*stored.LASTING, *(stored.LEARNED if new.fit is old.fit else ())}
        for key in ("constants", "reference"):  # a problem that states new ones means them
            if np.array_equal(getattr(old.problem, key), getattr(new.problem, key)):
                lasting.add(key)
        if not np.array_equal(old.problem.constants_cov, new.problem.constants_cov):  # type: ignore[arg-type]
            lasting.discard("constants")
        lasting |= set(stored.FILTERS if "constants" in lasting else ())
        self.restore({key: a for key, a in other.arrays().items() if key in lasting}, other.step)
        self._report, self._estimate = other.report(), other.estimate
        self.warns = other.warns or new.fit is not old.fit

    def begin(self, x: np.ndarray) -> None:
        """Prepare for a first step here, from the observation `x`."""
        setup, size = self.setup, self.setup.lift.problem.n
        if self._origin is None or len(self._origin) != size:
            self._origin = np.pad(
                self._problem.first_state if self._gaps else unbiased(self._problem, x),
                (0, size - self._n),
            )
        controller, self._program = setup.placed(self._origin)
        if not self.step:
            trim = controller.targets.table.trim[0].clip(*self._problem.input_bounds)
            check_integration(self._problem, self._origin[: self._n], trim)
        self._state = pack(self.state if self._stored or self.step else setup.blank[0])

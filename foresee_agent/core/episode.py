"""Running the compiled step: checking what a caller gives, and keeping the State between steps."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from foresee_agent.backends.packed import pack, unpack
from foresee_agent.core.controller import State
from foresee_agent.core.observations import read_applied, read_step, warn_of_near_misses
from foresee_agent.core.report import Estimate, Report, estimate_of
from foresee_agent.core.setups.base import Setup
from foresee_agent.core.stepper import Stepper
from foresee_agent.estimation.online import Update
from foresee_agent.problem.integration import check_integration
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.states import Observe, read_state


class Step(NamedTuple):
    """One that has been taken. Its arrays are packed, and are read only on demand."""

    setup: Setup
    lasting: np.ndarray
    outcome: np.ndarray

    @property
    def findings(self) -> Any:
        return unpack(self.outcome, self.setup.outcome[0])

    @property
    def state(self) -> State:
        findings, estimates = unpack(self.outcome, self.setup.outcome)
        state = unpack(self.lasting, self.setup.blank[0])
        return state._replace(findings=findings, estimates=estimates)

    @property
    def report(self) -> Report:
        return Report.of(self.setup.summary(self.state), self.setup.margin_names)

    @property
    def estimate(self) -> Estimate:
        return estimate_of(self.setup.controller, self.state)


class Episode(NamedTuple):
    """A State, with the caller's previews, which may be of any length. It never changes."""

    setup: Setup
    constants: Preview
    reference: Preview
    step: int = 0
    packed: np.ndarray | None = None  # the State; None until there is one
    origin: np.ndarray | None = None  # as in `Setup.origin`
    program: Stepper | None = None  # for that origin
    last: Step | None = None

    @staticmethod
    def of(setup: Setup) -> "Episode":
        return Episode(setup, *setup.previews)

    @property
    def state(self) -> State:
        blank = self.setup.blank[0]
        return blank if self.packed is None else unpack(self.packed, blank)

    @property
    def update(self) -> Update | None:
        """What has been learned online, if anything."""
        update = None if self.packed is None else self.state.belief.update
        return update if update is not None and update.begun else None

    def advanced(
        self,
        obs: Any,
        info: Mapping[str, Any] | None = None,
        request: Any = None,
        observe: Observe | None = None,
    ) -> tuple["Episode", np.ndarray]:
        """After one more step, and that step's action."""
        setup, constants, reference, step, packed, origin, program, _ = self
        deadline, (p, k, delay) = time.perf_counter() + setup.deadline, setup.sizes
        x, step, applied = read_state(obs, p, observe, setup.gaps), read_step(info, step), None
        if info:
            warn_of_near_misses(info, setup.info_keys)
            constants, applied = (
                constants.told(info, step),
                read_applied(info, len(setup.blank[1].applied)),
            )
            reference = reference.told(info, step, "reference")
        if program is None:
            packed, origin, program = self.started(x)
        blank, has_reference = setup.blank[1], len(reference.table)
        packed, action, outcome = program(
            deadline,
            packed,
            x,
            step,
            blank.applied if applied is None else applied,
            constants.ahead(step, delay + setup.horizon) if k else blank.constants,
            has_reference,
            reference.ahead(step, delay + 2 * setup.horizon) if has_reference else blank.reference,
            blank.request if request is None else request,
            blank.predicted,
            blank.planning,
        )
        if packed[0] or packed[1]:
            setup.warn(packed, stacklevel=3)
        last = Step(setup, packed, outcome)
        return Episode(
            setup, constants, reference, step + 1, packed, origin, program, last
        ), action.copy()

    def prepared(self) -> "Episode":
        """As `Controller.prepare`, by the step's own program."""
        setup, constants, reference, step, packed, origin, program, _ = self
        setup.require_prepare()
        if packed is None or origin is None:
            return self
        deadline, blank = time.perf_counter() + setup.deadline, setup.blank[1]
        program, steps = program or setup.placed(origin)[1], len(blank.constants) - 1
        inputs = blank._replace(step=step, constants=constants.ahead(step, steps), predicted=1.0)
        if len(reference.table):
            rows = reference.ahead(step, len(blank.reference) - 1)
            inputs = inputs._replace(has_reference=1.0, reference=rows)
        ahead, start = program(deadline, packed, *inputs)[0], setup.plan_start
        return self._replace(packed=np.concatenate([packed[:start], ahead[start:]]))

    def started(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Stepper]:
        """`packed`, `origin` and `program` for a first step under this Setup, from the observation x."""
        setup, origin, problem = self.setup, self.origin, self.setup.models.problem
        if origin is None or len(origin) != setup.lift.problem.n:
            origin = setup.origin(x)
        controller, program = setup.placed(origin)
        if not self.step:
            trim = controller.targets.table.trim[0].clip(*problem.input_bounds)
            check_integration(problem, origin[: problem.n], trim)
        return pack(self.state), origin, program

    def under(self, setup: Setup) -> "Episode":
        """The same episode, for another problem or another fit."""
        if setup is self.setup:
            return self
        old, new = self.setup.models, setup.models

        def same(key: str) -> bool:
            return np.array_equal(getattr(old.problem, key), getattr(new.problem, key))

        # A problem that states new constants or a new reference means them.
        (constants, reference), packed = setup.previews, None
        same_constants = same("constants") and same("constants_cov")
        if same_constants and np.array_equal(constants.estimated, self.constants.estimated):
            constants = self.constants
        if self.packed is not None:
            same_fit = new.logged is old.logged
            priors = old.prior.problem.dynamics, new.prior.problem.dynamics
            same_model = same_fit and same_constants and bool(eqx.tree_equal(*priors))
            packed = pack(setup.controller.continuing(self.state, same_model, same_fit))
        reference = self.reference if same("reference") else reference
        return Episode(setup, constants, reference, self.step, packed, last=self.last)

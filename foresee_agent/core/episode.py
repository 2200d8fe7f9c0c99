"""Running the compiled step: checking what a caller gives, and keeping the State between steps."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from foresee_agent.backends.packed import pack, unpack
from foresee_agent.core import stall
from foresee_agent.core.controller import Inputs, State
from foresee_agent.core.observations import read_applied, read_step, warn_of_near_misses
from foresee_agent.core.report import Estimate, Report, estimate_of
from foresee_agent.core.setups.base import Setup
from foresee_agent.core.stepper import Stepper
from foresee_agent.estimation.online import Update
from foresee_agent.problem.integration import check_integration, is_integrated
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.states import Observe, read_state

_STEP_ALONE = frozenset({"current_step"})


def _inputs(
    setup: Setup,
    constants: Preview,
    reference: Preview,
    step: int,
    applied: Any = None,
    request: Any = None,
) -> Any:
    """The Inputs, without an observation."""
    blank, told = setup.blank[1], len(reference.table)
    return Inputs._make(
        [
            blank.observation,
            step,
            blank.applied if applied is None else applied,
            constants.ahead(step, len(blank.constants) - 1) if setup.sizes[1] else blank.constants,
            told,
            reference.ahead(step, len(blank.reference) - 1) if told else blank.reference,
            blank.request if request is None else request,
            *blank[-2:],
        ]
    )


class Step(NamedTuple):
    """One that has been taken. Its arrays are packed, and are read only on demand."""

    setup: Setup
    lasting: np.ndarray
    outcome: np.ndarray
    previews: tuple[Preview, ...] = ()  # of the constants and the reference, as they then stood

    @property
    def findings(self) -> Any:
        return self.setup.layouts[1].unpack(self.outcome)[0]

    @property
    def state(self) -> State:
        return self._with_outcome(unpack(self.lasting, self.setup.blank[0]))

    def _with_outcome(self, state: State) -> State:
        return State._make([*state[:-2], *self.setup.layouts[1].unpack(self.outcome)])

    @property
    def report(self) -> Report:
        state = self._with_outcome(self.setup.layouts[0].unpack(self.lasting))
        return Report.of(self.setup.summary(state), self.setup.margin_names)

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
    watch: stall.Watch | None = None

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
        setup, constants, reference, step, packed, origin, program, _, watch = self
        deadline = time.perf_counter() + setup.deadline
        x, step = read_state(obs, setup.sizes[0], observe, setup.gaps), read_step(info, step)
        applied = None
        if info and not info.keys() <= _STEP_ALONE:
            warn_of_near_misses(info, setup.info_keys)
            constants, reference = (
                constants.told(info, step),
                reference.told(info, step, "reference"),
            )
            applied = read_applied(info, len(setup.blank[1].applied))
        if program is None:
            packed, origin, program = self.started(x)
        # Each further part costs about a microsecond.
        rest: Any = (setup.untold,)
        if applied is not None or request is not None or setup.sizes[1] or len(reference.table):
            rest = _inputs(setup, constants, reference, step, applied, request)[2:]
        packed, action, outcome = program(deadline, packed, x, step, *rest)
        if packed[0] or packed[1]:
            setup.warn(packed, stacklevel=3)
        last = Step(setup, packed, outcome, (constants, reference))
        episode = Episode(
            setup, constants, reference, step + 1, packed, origin, program, last, watch
        )
        period = "stall" not in setup.warned and setup.stall_period
        if period and (watch is None or not 0 <= step - watch.step < period):
            watch, stalled = stall.looked(episode)
            episode = episode._replace(watch=watch)
            # The plan is not to blame under a wrong model, or if its actions are overruled.
            if (
                stalled
                and not packed[0]
                and (applied is None or np.allclose(applied, self.state.action))
            ):
                setup.warn_of_stall(stacklevel=3)
        return episode, action.copy()

    def prepared(self) -> "Episode":
        """As `Controller.prepare`, by the step's own program."""
        setup, constants, reference, step, packed, origin, program, *_ = self
        setup.require_prepare()
        if packed is None or origin is None:
            return self
        deadline, program = time.perf_counter() + setup.deadline, program or setup.placed(origin)[1]
        inputs = _inputs(setup, constants, reference, step)._replace(predicted=np.ones(()))
        ahead, start = program(deadline, packed, *inputs)[0], setup.plan_start
        return self._replace(packed=np.concatenate([packed[:start], ahead[start:]]))

    def started(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Stepper]:
        """`packed`, `origin` and `program` for a first step under this Setup, from the observation x."""
        setup, origin, problem = self.setup, self.origin, self.setup.models.problem
        if origin is None or len(origin) != setup.lift.problem.n:
            origin = setup.origin(x)
        controller, program = setup.placed(origin)
        if not self.step and is_integrated(problem):
            trim = controller.targets.table.trim[0].clip(*problem.input_bounds)
            check_integration(problem, origin[: problem.n], trim)
        return setup.packed_blank if self.packed is None else self.packed, origin, program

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

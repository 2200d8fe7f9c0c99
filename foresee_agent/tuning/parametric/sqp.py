"""The tuner of a policy with parameters of its own: from a warm start to the next, and to an action."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, finite, when
from foresee_agent.backends.packed import if_alike
from foresee_agent.backends.precision import tolerance
from foresee_agent.policies.linear import retargeted
from foresee_agent.problem.lifting import Lift, Model
from foresee_agent.problem.problem import with_error
from foresee_agent.tuning.parametric import descent
from foresee_agent.tuning.parametric.dense_qp import whitening
from foresee_agent.tuning.parametric.descent import Descent, Proposal
from foresee_agent.tuning.parametric.forecast import plans_inputs
from foresee_agent.tuning.parametric.objective import Objective, System
from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome, differentiate, evaluate
from foresee_agent.tuning.result import status_number
from foresee_agent.tuning.tuner import Present, Result, Search, Tuner

# What the next turn is to do. The first three forecast a start: the warm start, the nominal
# parameters, and some just out of saturation.
_WARM, _NOMINAL, _INSIDE, _LINEARISE, _TRY, _ENDED, _DONE = range(7)


class WarmStart(NamedTuple):
    """What one step leaves to the next. All zero before an episode's first."""

    z: Any
    kept: Any  # whether there are derivatives that may serve again
    derivatives: Derivatives | None


class Findings(NamedTuple):
    outcome: Outcome
    sound: Any  # whether its forecast and its derivatives were finite
    solved: Any
    iterations: Any

    def status(self, xp: Any) -> Any:
        return status_number(self.sound, self.solved, self.outcome.feasible)


class Iterate(NamedTuple):
    phase: Array
    z: Array  # the start to forecast
    descent: Descent
    derivatives: Derivatives
    sound: Array
    iterations: Array
    renewed: Array  # how often this descent has taken derivatives
    rival: tuple[Findings, Objective, Array] | None  # the first descent, and whether it is over


class Parametric(Tuner[System, WarmStart, Findings]):
    def blank(self) -> tuple[WarmStart, Findings]:
        at, no = Outcome.blank(self.system.loop), np.zeros((), bool)
        derivatives = Derivatives.blank(at) if self.system.keeps else None
        return WarmStart(at.z, no, derivatives), Findings(at, no, no, np.zeros(()))

    def posed(self, lift: Lift, model: Model, now: Present) -> System:
        assert now.targets is not None
        loop, (references, trims, centres, terminal) = self.system.loop, now.targets
        loop = dataclasses.replace(
            loop,
            problem=with_error(loop.problem, now.cov),
            model=lift.model(model),
            policy=retargeted(loop.policy, now.step, references, trims, centres),
            references=references,
            trims=trims,
            centres=terminal.centre[None],
            start=now.step,
        )
        return dataclasses.replace(self.system, loop=loop)

    def search(
        self, lift: Lift, model: Model, now: Present, warm: WarmStart
    ) -> Search[Iterate, WarmStart, Findings]:
        return search(self.posed(lift, model, now), warm, now)

    def continuing(self, old: WarmStart) -> WarmStart:
        blank = self.blank()[0]
        return if_alike(blank._replace(z=old.z), blank)


def search(system: System, warm: WarmStart, now: Present) -> Search[Iterate, WarmStart, Findings]:
    each, last = (functools.partial(f, system, warm, now) for f in (_turn, _finish))
    return Search(_opening(system, warm), each, lambda s: s.phase != _DONE, last)  # type: ignore[arg-type]


def _opening(system: System, warm: WarmStart) -> Iterate:
    at = jax.tree.map(jnp.asarray, Outcome.blank(system.loop))
    zero, yes = jnp.zeros(()), jnp.array(True)
    derivatives = jax.tree.map(jnp.asarray, warm.derivatives or Derivatives.blank(at))
    none = descent.begin(system, at, derivatives, zero, ~yes)
    saturates = system.tunes and not plans_inputs(system.loop.policy)
    rival = (Findings(at, yes, yes, zero), none.objective, ~yes) if saturates else None
    z = system.shift @ warm.z
    return Iterate(zero + _WARM, z, none, derivatives, yes, zero, zero, rival)


def _turn(system: System, warm: WarmStart, present: Present, s: Iterate) -> Iterate:
    first, zero = present.begun == 0, jnp.zeros(())
    proposal = Proposal(jnp.zeros_like(s.z), zero, zero, zero)
    if system.tunes:
        s = when(s.phase == _LINEARISE, lambda s: _linearised(system, present, s), s)
        updated, proposal = when(
            s.phase == _TRY,
            lambda _: descent.propose(system, s.descent, s.derivatives),
            (s.descent, proposal),
        )
        s = s._replace(descent=updated)
    trying = (s.phase == _TRY) & ~s.descent.over
    z = jnp.where(trying, s.descent.at.z + proposal.d, s.z)
    at = when(
        trying | (s.phase <= _INSIDE), lambda _: evaluate(system.loop, z, present), s.descent.at
    )
    updated = when(
        trying, lambda d: descent.judge(system, d, s.derivatives, proposal, at, first), s.descent
    )
    s = s._replace(descent=updated)

    # An iteration leads to another while that is worth it and allowed.
    most = jnp.where(first, system.first_iterations, system.iterations)
    more = jnp.where(updated.again & (s.renewed < most), _LINEARISE, _ENDED)
    s = s._replace(phase=jnp.where((s.phase == _TRY) & updated.over, more, s.phase))
    s = when(s.phase <= _INSIDE, lambda s: _started(system, warm, present, s, at), s)
    return when(s.phase == _ENDED, lambda s: _ended(system, s), s)


def _started(system: System, warm: WarmStart, present: Present, s: Iterate, at: Outcome) -> Iterate:
    """`at` is the forecast of a start."""
    # Parameters that have diverged give way to the nominal ones, unless those fail too.
    retry = (s.phase == _WARM) & ~at.finite & jnp.any(at.z != 0)
    at = choose((s.phase == _NOMINAL) & ~at.finite, s.descent.at, at)
    due = (present.begun == 0) | (present.step % system.tune_every == 0) | ~at.feasible
    due = (s.phase == _INSIDE) | (due & at.finite & system.tunes)
    # Old derivatives are tried first, for the knots alone. Those in the knots change slowly from step
    # to step, and those in the gains change fast.
    frozen = due & warm.kept & (present.step % system.relinearise_every != 0)
    phase = jnp.where(frozen, _TRY, jnp.where(due, _LINEARISE, _DONE))
    return s._replace(
        phase=jnp.where(retry, _NOMINAL, phase) + jnp.zeros(()),
        z=jnp.zeros_like(s.z),
        descent=descent.begin(system, at, s.derivatives, jnp.asarray(system.trust_radius), frozen),
        iterations=s.iterations + frozen,
        renewed=jnp.zeros(()),
    )


def _linearised(system: System, present: Present, s: Iterate) -> Iterate:
    at, last = s.descent.best, s.descent
    derivatives = differentiate(system.loop, at, present)
    sound = at.finite & derivatives.finite
    radius = jnp.where(last.frozen, system.trust_radius, last.radius)
    return s._replace(
        phase=jnp.where(sound, _TRY, _DONE) + jnp.zeros(()),
        descent=descent.begin(system, at, derivatives, radius, jnp.array(False)),
        derivatives=derivatives,
        sound=sound,
        iterations=s.iterations + 1,
        renewed=s.renewed + 1,
    )


def _ended(system: System, s: Iterate) -> Iterate:
    """A saturated input has no gradient, so a second descent starts from just inside its bounds."""
    if s.rival is None:
        return s._replace(phase=jnp.zeros(()) + _DONE)
    best, rows = s.descent.best, slice(-system.loop.horizon * system.loop.problem.m, None)
    excess, gradient = best.residual[rows], s.derivatives.residual[rows]
    again = ~s.rival[2] & jnp.any(excess != 0)

    def inside(s: Iterate) -> Iterate:
        normal = gradient.T @ gradient
        T = whitening(normal + tolerance(1e-11, 1e-5) * jnp.sum(gradient**2) * np.eye(len(normal)))
        z = jnp.clip(best.z - 1.05 * finite(T @ (excess @ gradient) @ T), *system.box)
        rival = _findings(s), Objective.near(system, best, s.derivatives), jnp.array(True)
        return s._replace(phase=jnp.zeros(()) + _INSIDE, z=z, rival=rival)

    return when(again, inside, s._replace(phase=jnp.zeros(()) + _DONE))


def _findings(s: Iterate) -> Findings:
    best = s.descent.best
    return Findings(best, s.sound & best.finite, s.descent.solved, s.iterations)


def _finish(
    system: System, warm: WarmStart, present: Present, s: Iterate
) -> Result[WarmStart, Findings]:
    findings = _findings(s)
    if s.rival is not None:
        other, objective, exists = s.rival
        stands = exists & ~(objective.merit(findings.outcome) < objective.merit(other.outcome))
        findings = choose(stands, other._replace(iterations=s.iterations), findings)
    warm = warm._replace(z=findings.outcome.z)
    if system.keeps:
        # Those of an episode's first step lack the cost of the first input's change.
        kept = jnp.where(s.iterations > 0, s.sound & (present.begun != 0), warm.kept)
        warm = WarmStart(warm.z, kept, s.derivatives)
    action = findings.outcome.inputs[0]
    action = jnp.where(jnp.isfinite(action).all(), action, present.last_action)
    return Result(warm, jnp.clip(action, *system.loop.problem.input_bounds), findings)

"""Offline trajectory optimisation: a Problem as a deterministic program through EC-UT, for IPOPT."""

import dataclasses
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from foresee_agent.backends.packed import Packed, pack, unpack
from foresee_agent.config.fields import Backend, Form, Horizon, Iterations, Risk
from foresee_agent.config.schema import Section
from foresee_agent.config.settings import LearningSettings
from foresee_agent.errors import ConfigError
from foresee_agent.learning.learner import Learner
from foresee_agent.policies.base import Policy, held_policy
from foresee_agent.policies.feedforward import OpenLoop
from foresee_agent.policies.narrowed import Narrowed
from foresee_agent.prediction.checks import check_rule
from foresee_agent.prediction.rules import Rule, held_rule, within_domain
from foresee_agent.problem.costs import is_economic
from foresee_agent.problem.lifting import Lift
from foresee_agent.problem.preview import Preview
from foresee_agent.problem.problem import Problem, refuse_soft
from foresee_agent.problem.rows import aimed
from foresee_agent.problem.stage import Stage
from foresee_agent.problem.states import read_state
from foresee_agent.problem.worst import HasWorst
from foresee_agent.targets.regulator import Regulator
from foresee_agent.tuning.chance import beta
from foresee_agent.tuning.parametric import sqp
from foresee_agent.tuning.parametric.assembly import check_policy, close_loop
from foresee_agent.tuning.parametric.objective import System
from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome, margin_names, margin_table
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.result import Status
from foresee_agent.tuning.tuner import Present

_TOLERANCE = 1e-6
_APPROACH = {
    "trust_radius": 0.5, "pull": 0.0, "backoff": 1e-4, "tolerance": 2e-3, "first_iterations": 30,
    "iterations": 30, "tune_every": 1, "relinearise_every": 1,
}  # fmt: skip


class _Plan(NamedTuple):
    status: Status
    solver_status: str  # IPOPT's own word
    iterations: int
    cost: float  # expected
    inputs: np.ndarray  # (horizon, m); the mean inputs, under a policy
    parameters: np.ndarray
    margins: np.ndarray  # (horizon + 1, constrained values)
    mean: np.ndarray
    cov: np.ndarray


class Plan(_Plan, HasWorst):
    """A planner's answer."""


class _Settings(Section):
    horizon: Horizon
    risk: Risk = 0.025
    chance: Form = "gaussian"
    iterations: Iterations = 200
    backend: Backend = "auto"


class _Callback(ca.Callback):
    """A Python function of dense matrices that CasADi can call."""

    def __init__(self, name: str, function: Any, inputs: list[Any], outputs: list[Any]) -> None:
        ca.Callback.__init__(self)
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._inputs[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._outputs[i])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, args: Any, results: Any) -> int:
        for buffer, value in zip(
            results, self._function(np.frombuffer(args[0]).copy()), strict=True
        ):
            if buffer is not None and len(buffer):
                np.frombuffer(buffer)[:] = np.ravel(value, order="F")
        return 0


def _approach(system: System, warm: sqp.WarmStart, present: Present) -> sqp.Findings:
    return sqp.search(system, warm, present).run().findings


class Planner:
    """Minimises the expected cost under the chance constraints, with exact first derivatives.

    Building it compiles; `solve` can then be called from any start.

    Args:
        policy: Whose parameters to choose. By default an open-loop input sequence is chosen.
        model: In place of the problem's prior, as for an Agent.
        sigma_points: "ut", "genut", or a function from Moments to Points.
        **settings: `risk`, `chance`, `backend`, and `iterations`, IPOPT's limit.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: int,
        *,
        policy: Policy | None = None,
        model: Any = None,
        sigma_points: Rule | str = "ut",
        **settings: Any,
    ) -> None:
        s = _Settings.parse({**settings, "horizon": horizon})
        believed = Learner(problem, LearningSettings(), model).model
        refuse_soft(problem, "a Planner")
        if problem.delay:
            raise ConfigError(
                "a Planner takes none; plan from the state at which the first input acts", "delay"
            )
        self._n, self._lift = problem.n, Lift(aimed(problem, beta(s.chance, s.risk), 0.0))
        believed, lifted = self._lift.model(believed), self._lift.problem
        regulator = Regulator(lifted, believed, s.horizon)
        policy, rule = held_policy(policy), held_rule(sigma_points)
        check_rule(rule, problem.n)
        rule = within_domain(rule, problem.domain)
        if policy is not None and lifted.n > problem.n:
            check_policy(policy, problem)
            policy = Narrowed(policy, problem.n)
        loop = close_loop(
            believed,
            policy or OpenLoop(regulator),
            regulator,
            form=s.chance,
            risk=s.risk,
            terminal_cost=False,
            smoothness=0.0,
            rule=rule,
            exact=True,
        )
        self._programs = programs = Programs(loop, s.backend)
        system = System.of(loop, tunes=True, keeps=False, **_APPROACH)
        system = dataclasses.replace(system, shift=np.eye(programs.size))
        self._blank, self._no_findings = sqp.Parametric(system).blank()
        self._present = Present.blank(loop.problem, loop.horizon)
        arguments = self._blank, self._present
        self._approach = Packed(_approach, system, arguments, [self._no_findings], s.backend)
        finite = np.isfinite(np.r_[loop.rows.lower, loop.rows.upper])
        self._live = np.flatnonzero(np.tile(loop.rows.applies > 0, 2) & finite)
        self._seen: tuple[Outcome, Derivatives | None] | None = None
        self._unit = 1.0
        self._secant: tuple[np.ndarray, ...] | None = None
        self._solver = self._ipopt(programs.size, len(self._live), s.iterations)

    def solve(self, state: Any, *, guess: Any = None, step: int = 0, constants: Any = None) -> Plan:
        """The plan from `state`. `guess` is an earlier plan's `parameters`, or an input sequence.
        `constants` is a value or a forecast, in place of the problem's."""
        programs, loop = self._programs, self._programs.loop
        parameters = loop.policy.parameters
        last = np.clip(loop.trims[0], *loop.problem.input_bounds)
        preview = Preview.nominal(loop.problem.constants).told({"constants": constants}, step)
        start = self._lift.state(read_state(state, self._n), last)
        stages = Stage.ahead(step, loop.problem.dt, preview.ahead(step, loop.horizon))
        self._present = Present._make([start, last, step, 0.0, stages, *self._present[5:]])
        self._seen = self._secant = None
        outcome = self._outcome(
            np.zeros(programs.size) if guess is None else parameters.encode(guess)
        )
        status, said, iterations = Status.MODEL_FAILED, "not_called", 0
        if outcome.finite:
            # From afar IPOPT wanders for hundreds of iterations; a trust region gets it near in a few.
            solution = self._approach(pack((self._blank._replace(z=outcome.z), self._present)))[0]
            near = unpack(solution, self._no_findings).outcome
            self._seen, self._unit = (near, None), (float(near.cost) or 1.0) / 100
            if is_economic(loop.problem):  # which may be negative, and has no zero
                gradients = [programs.differentiate(at, self._present) for at in (outcome, near)]
                size = max((np.abs(d.noise).sum() for d in gradients if d is not None), default=0.0)
                self._unit = (float(size + near.residual @ near.residual / 2) or 1.0) / 100
            solution = self._solver(
                x0=near.z, lbx=programs.box[0], ubx=programs.box[1], lbg=0, ubg=np.inf
            )
            stats = self._solver.stats()
            said, iterations = stats["return_status"], stats["iter_count"]
            outcome = self._outcome(np.clip(solution["x"].full().ravel(), *programs.box))
            status = Status.FEASIBLE if stats["success"] else Status.SOLVER_FAILED
            if not (outcome.finite and (outcome.margins >= -_TOLERANCE).all()):
                outcome, status = near, Status.SOLVER_FAILED if near.feasible else Status.INFEASIBLE
        inputs = np.clip(outcome.inputs, *loop.problem.input_bounds)
        for k, u in enumerate(inputs):
            inputs[k] = last = self._lift.allowed(u, last)
        theta, margins = parameters.decode(outcome.z, np), margin_table(loop, outcome)
        return Plan(
            status,
            said,
            iterations,
            float(outcome.cost),
            inputs,
            theta,
            margins,
            outcome.mean[:, : self._n],
            outcome.cov[:, : self._n, : self._n],
        ).named(margin_names(loop))

    def _outcome(self, z: np.ndarray) -> Outcome:
        if self._seen is None or not np.array_equal(self._seen[0].z, z):
            self._seen = self._programs.evaluate(z, self._present), None
        return self._seen[0]

    def _values(self, z: np.ndarray) -> list[Any]:
        outcome = self._outcome(z)
        return [outcome.cost / self._unit, outcome.margins[self._live]]

    def _derivatives(self, z: np.ndarray) -> list[Any]:
        outcome = self._outcome(z)
        derivatives = (self._seen and self._seen[1]) or self._programs.differentiate(
            outcome, self._present
        )
        self._seen = outcome, derivatives
        if derivatives is None:
            return [np.nan, np.nan]
        return [derivatives.gradient(outcome) / self._unit, derivatives.jacobian[self._live]]

    def _hessian(self, given: np.ndarray) -> list[Any]:
        """Gauss-Newton, plus Powell's symmetric secant estimate of what that leaves out."""
        size = self._programs.size
        z, weight, multipliers = given[:size], given[size], given[size + 1 :]
        gradient, jacobian = self._derivatives(z)
        if self._seen is None or self._seen[1] is None:
            return [np.eye(size)]
        known, rest = weight * self._seen[1].hessian / self._unit, np.zeros((size, size))
        if self._secant is not None:
            last, last_gradient, last_jacobian, rest = self._secant
            d = z - last
            miss = weight * (gradient - last_gradient) + multipliers @ (jacobian - last_jacobian)
            miss, length = miss - (known + rest) @ d, d @ d + 1e-30
            rest = rest + (np.outer(miss, d) + np.outer(d, miss - miss @ d * d / length)) / length
        self._secant = z, gradient, jacobian, rest
        return [known + rest]

    def _ipopt(self, size: int, rows: int, iterations: int) -> ca.Function:
        values = _Callback("values", self._values, [(size, 1)], [(1, 1), (rows, 1)])
        derivatives = _Callback(
            "derivatives", self._derivatives, [(size, 1)], [(size, 1), (rows, size)]
        )
        hessian = _Callback("hessian", self._hessian, [(size + 1 + rows, 1)], [(size, size)])
        weights = ca.MX.sym("of_cost"), ca.MX.sym("of_margins", rows)
        self._callbacks = values, derivatives, hessian  # CasADi does not keep them alive
        z, none = ca.MX.sym("z", size), ca.MX.sym("p", 0)
        (cost, margins), (gradient, jacobian) = values(z), derivatives(z)
        ipopt = {
            "print_level": 0,
            "sb": "yes",
            "max_iter": iterations,
            "tol": 5e-2,
            "constr_viol_tol": _TOLERANCE / 10,
            "compl_inf_tol": 1e-2,
            "mu_init": 1e-3,
            "bound_push": 1e-4,
            "slack_bound_push": 1e-4,
            "bound_mult_init_method": "mu-based",
        }
        options = {
            "grad_f": ca.Function("grad_f", [z, none], [cost, gradient]),
            "jac_g": ca.Function("jac_g", [z, none], [margins, jacobian]),
            "hess_lag": ca.Function(
                "hess_lag", [z, none, *weights], [ca.triu(hessian(ca.vertcat(z, *weights)))]
            ),
            "calc_lam_p": False,
            "no_nlp_grad": True,
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": ipopt,
        }
        return ca.nlpsol("planner", "ipopt", {"x": z, "f": cost, "g": margins}, options)

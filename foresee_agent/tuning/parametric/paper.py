"""The paper's update rule: constrained gradient steps from a linear program, solved with CVXPY."""

import time
from typing import Any

import cvxpy as cp
import numpy as np

from foresee_agent.tuning.parametric.outcome import Derivatives, Outcome
from foresee_agent.tuning.parametric.programs import Programs
from foresee_agent.tuning.parametric.sqp import Findings
from foresee_agent.tuning.tuner import Present


class PaperRule:
    """Case 1 descends the cost, Case 2 the squared violation; both keep the rows that hold.

    The printed program is unbounded, so the step lies in a box of half-width `radius`. As in the
    paper every step is taken; the best iterate is the one returned.
    """

    def __init__(self, programs: Programs, radius: float, backoff: float) -> None:
        self._programs, self._radius, self._backoff = programs, radius, backoff
        size = programs.size
        rows = len(programs.outcome.margins)
        width = programs.loop.problem.n + 1
        self._d = cp.Variable(size)
        shapes = {"gradient": size, "lower": size, "upper": size}
        if rows:
            shapes |= {"slack": rows, "jacobian": (rows, size)}  # type: ignore[dict-item]
        if rows and programs.loop.conic:
            shapes |= {"spread": rows * width, "spread_jacobian": (rows * width, size)}  # type: ignore[dict-item]
        p = self._given = {name: cp.Parameter(shape) for name, shape in shapes.items()}
        constraints = [self._d >= p["lower"], self._d <= p["upper"]]
        if "spread" in p:
            spread = cp.reshape(
                p["spread"] + p["spread_jacobian"] @ self._d, (rows, width), order="C"
            )
            constraints.append(p["slack"] + p["jacobian"] @ self._d >= cp.norm(spread, axis=1))
        elif rows:
            constraints.append(p["slack"] + p["jacobian"] @ self._d >= 0)
        self._program = cp.Problem(cp.Minimize(p["gradient"] @ self._d), constraints)
        for parameter in p.values():
            parameter.value = np.zeros(parameter.shape)
        self._program.get_problem_data(cp.CLARABEL)  # CVXPY compiles on first use

    def __reduce__(self) -> tuple[Any, ...]:
        """CVXPY keeps a solver that cannot be copied."""
        return PaperRule, (self._programs, self._radius, self._backoff)

    def __call__(
        self, programs: Programs, at: Outcome, present: Present, iterations: int, deadline: float
    ) -> Findings:
        best, done, began = at, 0, time.perf_counter()
        while done < iterations:
            now = time.perf_counter()
            if now + (now - began) / max(done, 1) >= deadline:
                break
            derivatives, done = programs.differentiate(at, present), done + 1
            if derivatives is None:
                return Findings(best, done > 1, True, done)
            d = self._direction(programs, at, derivatives)
            if d is None:
                return Findings(best, True, False, done)
            at = programs.evaluate(np.clip(at.z + d, *programs.box), present)
            if at.finite and _rank(at) < _rank(best):
                best = at
            if not present.begun and best.feasible:  # the long first search is for that alone
                break
        return Findings(best, True, True, done)

    def _direction(
        self, programs: Programs, at: Outcome, derivatives: Derivatives
    ) -> np.ndarray | None:
        holds, cones = at.margins >= 0, derivatives.cones(at)
        gradient = (
            derivatives.gradient(at)
            if holds.all()
            else np.minimum(at.margins, 0) @ derivatives.jacobian
        )
        kept = holds & (np.abs(derivatives.jacobian).sum(axis=1) * self._radius > at.margins / 10)
        centre, jacobian = (at.margins, derivatives.jacobian) if cones is None else cones[:2]
        backoff = programs.loop.rows.backoff(self._backoff, np)
        values = {
            "gradient": gradient / (np.abs(gradient).max() or 1.0),
            "lower": np.maximum(programs.box[0] - at.z, -self._radius),
            "upper": np.minimum(programs.box[1] - at.z, self._radius),
            "slack": np.where(kept, centre - np.minimum(at.margins, backoff), 1.0),
            "jacobian": jacobian * kept[:, None],
        }
        if cones is not None:
            values["spread"] = cones.spread * kept[:, None]
            values["spread_jacobian"] = cones.spread_jacobian * kept[:, None, None]
        for name, parameter in self._given.items():
            parameter.value = values[name].reshape(parameter.shape)
        try:
            # A solver that is reused keeps its scaling, so a loaded agent would take other steps.
            self._program.solve(cp.CLARABEL, warm_start=False)
        except cp.SolverError:
            return None
        return self._d.value


def _rank(outcome: Outcome) -> tuple[float, float]:
    return float(np.sum(np.minimum(outcome.margins, 0) ** 2)), outcome.cost

"""The real-time iteration: one Gauss-Newton step of the MPC problem, condensed and given to DAQP."""

import casadi as ca
import numpy as np

from foresee_bench.baselines.stages import (
    INPUT_DAMPING,
    SLACK_WEIGHT,
    Buffered,
    Plan,
    Situation,
    Solution,
    Stages,
)
from foresee_bench.baselines.subproblem import Elastic, Subproblem, solve


class RealTimeIteration:
    def __init__(self, stages: Stages) -> None:
        n, m, H = stages.n, stages.m, stages.horizon
        x, u, t, w = stages.mean.sx_in()
        reference, end, v = stages.errors.sx_in(1), stages.final_errors.sx_in(1), ca.vertcat(x, u)

        def affine(values: ca.SX) -> ca.SX:
            """Rows of [d/dx, d/du, value], transposed since CasADi stores columns."""
            return ca.densify(ca.horzcat(ca.jacobian(values, v), values)).T

        def mapped(args: list[ca.SX], values: list[ca.SX], count: int) -> Buffered:
            stage = ca.Function("stage", args, [affine(part) for part in values], {"cse": True})
            return stages.buffered(stage.map(count))

        self._dynamics = mapped([x, u, t, w], [stages.mean(x, u, t, w)], H)
        self._outputs = mapped(
            [x, u, t, w, reference],
            [stages.errors(x, reference, t), stages.margins(x, u, t, w)],
            H + 1,
        )
        self._final = mapped([x, u, end], [stages.final_errors(x, end)], 1)
        self._stages = stages
        # At each stage (dx, du, 1) as a function of (the input steps, 1).
        self._lift = np.zeros((H + 1, n + m + 1, H * m + 1))
        self._lift[:-1, n:-1, :-1] = np.eye(H * m).reshape(H, m, -1)
        self._lift[:, -1, -1] = 1.0
        self._input_rows = np.kron(np.eye(H), stages.input_root)
        self._elastic = Elastic(np.nonzero(stages.applies)[0], np.full(H + 1, SLACK_WEIGHT))

    def __call__(self, guess: Plan, now: Situation) -> Solution:
        stages, lift = self._stages, self._lift
        n, H, width = stages.n, stages.horizon, lift.shape[1]
        X, U = guess
        steps = self._dynamics(X[:-1], U, now.times[:-1], np.tile(now.numbers, H))[0].reshape(
            H, n, width
        )
        steps[:, :, -1] -= X[1:]
        lift[0, :n, -1] = now.state - X[0]
        for k in range(H):
            lift[k + 1, :n] = steps[k] @ lift[k]
        inputs = np.concatenate((U, U[-1:]))
        errors, margins = self._outputs(
            X, inputs, now.times, np.tile(now.numbers, H + 1), now.references
        )
        errors = errors.reshape(H + 1, -1, width)
        final = self._final(X[-1], U[-1], now.end)[0].reshape(-1, width) @ lift[-1]
        efforts = np.column_stack(
            (self._input_rows, ((U - now.trims) @ stages.input_root.T).ravel())
        )
        residuals = np.concatenate(
            ((errors[1:] @ lift[1:]).reshape(-1, lift.shape[2]), final, efforts)
        )
        rows = (margins.reshape(H + 1, -1, width) @ lift)[stages.applies]

        units, move = now.units, np.tile(now.units.move[n:], H)
        scales = (units.margins / stages.priority)[stages.applies]
        residuals[:, :-1] *= move
        gram = residuals.T @ residuals / units.cost
        qp = Subproblem(
            gram[:-1, :-1] + INPUT_DAMPING * np.eye(len(gram) - 1),
            gram[-1, :-1].copy(),
            rows[:, :-1] * move / scales[:, None],
            (now.needed[stages.applies] - rows[:, -1]) / scales,
            *(np.clip((bound - U).ravel() / move, -1e9, 1e9) for bound in (now.lower, now.upper)),
        )
        d = solve(qp) if np.isfinite(gram.sum()) else None
        if d is None and np.isfinite(gram.sum()):
            d = solve(qp, self._elastic)
        if d is None:
            return Solution(guess, 0.0, False, "qp_failed", 1)
        moved = lift @ np.append(move * d, 1.0)
        slack = (qp.need - qp.jacobian @ d).max(initial=0.0)
        return Solution(Plan(X + moved[:, :n], U + moved[:-1, n:-1]), slack, True, "solved", 1)

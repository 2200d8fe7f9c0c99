"""One risk for a whole episode, as a budget that its steps and its constraints share.

By Boole's inequality the episode fails with no more than the sum of the probabilities that each bound
fails at each step. A step is allowed an equal part of what is left, and is charged only what its plans
used, so the rest is carried forward. Within a step, the bounds that used their part get more of the next
(after the iterative risk allocation of Ono and Williams, 2008). Where the plan shows that only some of
the steps ahead need any, those share more.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from foresee_agent.backends.algebra import TINY
from foresee_agent.config.fields import Form
from foresee_agent.problem.problem import Problem
from foresee_agent.tuning import chance

_IDLE_SHARE = 0.02  # a bound that is not active gets this much, against one that is
_ACTIVE = 0.4  # of its part; a bound that uses so much is active, since plans keep a back-off
_KEPT_SHARE = 0.5  # of an even split, kept for each later step, since a plan sees only its horizon
_LEAST_RISK = 1e-12


class Account(NamedTuple):
    """All zero as an episode begins."""

    spent: Any
    steps: Any  # since the budget was whole
    activity: Any  # (2r,), from 0 to 1
    charges: Any  # (H, 2r), for each step ahead, the most that any plan has used of it
    idle: Any  # how many of the steps ahead the last plan expects to need none


class Budget(eqx.Module):
    total: np.ndarray
    steps: np.ndarray
    most: np.ndarray  # (2r,), each bound's risk in one step
    counted: np.ndarray  # (2r,), 1 for a bound that can fail
    form: Form = eqx.field(static=True)
    follows: tuple[int, ...] = eqx.field(static=True)  # for each row of the tuner's, one of these

    @staticmethod
    def of(problem: Problem, settings: Any, follows: Any = ()) -> "Budget | None":
        """The tuner's first rows are the problem's. Each further one has the risk of one of those."""
        counted = chance.counted_sides(problem)
        if settings.episode_risk is None or not counted.any():
            return None
        # The rest is that of noisy inputs' limits, which keep an even split.
        total = chance.even_risk(problem, settings) * settings.episode_steps * counted.sum()
        most = np.tile(chance.own_risks(problem, settings.risk), 2)
        numbers = np.array(total), np.array(settings.episode_steps, float), most, 1.0 * counted
        rows = (*range(len(most) // 2), *map(int, follows))
        return Budget(*numbers, settings.chance, rows)

    def blank(self, horizon: int) -> Account:
        sides = len(self.most)
        zero = np.zeros(())
        return Account(zero, zero, np.zeros(sides), np.zeros((horizon, sides)), zero)

    def renewed(self, account: Account) -> Account:
        """An episode that goes on has a new budget for each `steps` more."""
        going = account.steps < self.steps
        return account._replace(spent=going * account.spent, steps=going * account.steps)

    def beta(self, account: Account) -> Array:
        """For each of the tuner's bounds."""
        betas = chance.beta(self.form, self._allowed(account))
        return betas.reshape(2, -1)[:, np.array(self.follows)].ravel()

    def charged(self, account: Account, margins: Array, sd: Array) -> Account:
        """After a step that planned these margins and standard deviations for the tuner's rows."""
        allowed, r = self._allowed(account), len(self.most) // 2
        margins = margins.reshape(len(sd), 2, -1)[..., :r].reshape(len(sd), -1)
        clear = chance.beta(self.form, allowed) + margins / (jnp.tile(sd[:, :r], 2) + TINY)
        # An infeasible plan is reported as such, and is charged no more than it was allowed.
        used = jnp.fmin(_tail(self.form, clear), allowed) * self.counted
        # Each step is charged the most that any plan predicted for it; the last plan sees little risk.
        charges = jnp.maximum(account.charges, used)
        activity = jnp.minimum(used / allowed / _ACTIVE, 1.0)
        # The plan's last stage stands for all of the steps beyond it.
        stages = np.arange(1, len(used))
        most = np.where(stages == len(used) - 1, np.inf, 1.0)
        steps = jnp.clip(self.steps - account.steps - stages, 0.0, most)
        return Account(
            account.spent + jnp.minimum(charges[0], allowed).sum(),
            account.steps + 1,
            activity.max(axis=0),
            jnp.concatenate([charges[1:], 0 * charges[:1]]),
            jnp.sum(steps * (1 - activity[1:].max(axis=1))),
        )

    def _allowed(self, account: Account) -> Array:
        left, ahead = self.total - account.spent, self.steps - account.steps
        spare = left - _KEPT_SHARE * self.total / self.steps * account.idle
        # A bound that becomes active stays so for some steps.
        active = jnp.maximum(ahead - account.idle, len(account.charges) / 2)
        each = jnp.maximum(left / ahead, spare / active)
        shares = self.counted * (account.activity + _IDLE_SHARE)
        part = jnp.clip(each * shares / shares.sum(), _LEAST_RISK, self.most)
        return jnp.where(self.counted > 0, part, self.most)


def _tail(form: Form, beta: Array) -> Array:
    """The inverse of `chance.beta`."""
    beta = jnp.clip(beta, 0.0, _LEAST_RISK**-0.5)
    if form == "gaussian":
        return ndtr(-beta)
    return jnp.exp(-(beta**2) / 2) if form == "conic" else 1 / (1 + beta**2)

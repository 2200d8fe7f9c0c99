"""The step, compiled: as one call, turn by turn until a deadline, or without its plan."""

import copy
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from foresee_agent.backends.algebra import choose, when
from foresee_agent.backends.packed import Packed, example_of, pack
from foresee_agent.config.fields import Backend
from foresee_agent.core.controller import Controller, Inputs, State


def _step(c: Controller, state: State, inputs: Inputs) -> tuple[Any, ...]:
    return c.step(state, inputs)[0].results()


def _without_plan(c: Controller, state: State, inputs: Inputs) -> tuple[Any, ...]:
    state = c.aim(c.estimate(state, inputs))
    return c.act(state._replace(findings=state.present))[0].results()


def _before_turns(c: Controller, state: State, inputs: Inputs) -> tuple[Any, ...]:
    """The State that the search is from, and the results of following the last plan, with whether
    that serves."""
    state = c.estimate(state, inputs)
    if not c.follows:
        return (c.aim(state),)
    serves, result = c.follow(state)
    aimed = when(~serves, lambda state: c.aim(state), state)  # JAX would hash a bound method
    return aimed, *c.act(c.planned(state, result))[0].results(), serves


def _turn(c: Controller, state: State, first: Array, last: Any) -> tuple[Any, ...]:
    """The results if the search stopped after one more turn, its iterate, whether it goes on, and
    whether it must."""
    search = c.search(state)
    last = jax.tree.map(lambda a, like: a.astype(like.dtype), last, search.first)  # from floats
    iterate = search.turn(choose(first > 0, search.first, last))
    state = c.act(c.planned(state, search.finish(iterate)))[0]
    return *state.results(), iterate, (search.going(iterate), jnp.asarray(search.owed(iterate)))


class Stepper:
    """From a packed State and Inputs to the packed `State.results`, of which `results` is an example.

    Unless it `plans`, the findings are the Present, for a solver outside the step.
    """

    def __init__(
        self, c: Controller, results: tuple[Any, ...], backend: Backend, plans: bool, timed: bool
    ) -> None:
        blank, zero = (c.init(), c.no_inputs()), np.zeros(())
        if plans and timed:
            state, *followed = example_of(functools.partial(_before_turns, c), *blank)
            iterate = example_of(lambda state: c.search(state).first, state)
            self._no_iterate = pack(iterate)
            self.programs = [
                Packed(_before_turns, c, blank, [state, *followed], backend),
                Packed(_turn, c, [state, zero, iterate], [*results, iterate, np.zeros(2)], backend),
            ]
        else:
            self.programs = [Packed(_step if plans else _without_plan, c, blank, results, backend)]
        # A program's first call does some setting up, which must not fall in the first step.
        self(0.0, pack(blank))

    def __call__(self, deadline: float, *arguments: Any) -> Any:
        """`deadline` is on the clock of time.perf_counter."""
        results = self.programs[0](*arguments)
        if len(self.programs) == 1:
            return results
        if len(results) > 1 and results[-1][0]:
            return results[1:-1]
        state, first, iterate, going = results[0], 1.0, self._no_iterate, True
        while going:
            *results, iterate, more = self.programs[1](state, first, iterate)
            first, going = 0.0, bool(more[0] and (more[1] or time.perf_counter() < deadline))
        return results

    def on(self, c: Controller) -> "Stepper":
        """The same code, for a controller that differs only in its numbers."""
        changed = copy.copy(self)
        changed.programs = [program.on(c) for program in self.programs]
        return changed

"""Building and calling an exported controller."""

import ctypes
import subprocess

import numpy as np

from foresee_agent import Status
from foresee_agent.backends.packed import size_of
from foresee_agent.tuning.tuner import BLOCK


def make(folder, *arguments):
    command = ["make", "--silent", "-C", str(folder), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


class Exported:
    """The C controller, with an Agent's methods."""

    def __init__(self, folder, dtype, inputs):
        library = folder / "controller.so"
        command = ["cc", "-std=c99", "-O0", "-shared", "-fPIC", "foresee.c", "-lm", "-o", library]
        subprocess.run(command, cwd=folder, check=True)
        self._c, self._dtype, self._inputs = ctypes.CDLL(str(library)), dtype, inputs
        self._state = np.full(1 << 20, np.nan, dtype)  # as memory that nobody has cleared

    def reset(self):
        self._c.foresee_reset(self._state.ctypes)

    def limit_iterations(self, most):
        self._c.foresee_limit_iterations(self._state.ctypes, most)

    def call(self, name, *others):
        """One of the functions that take controllers alone."""
        getattr(self._c, f"foresee_{name}")(*(each._state.ctypes for each in (self, *others)))

    def skip(self, steps, agent):
        """Set the count of steps, which in the struct follows the belief."""
        first = size_of(agent._setup.blank[0].belief)
        self._state[first : first + 2] = divmod(steps, BLOCK)

    def select_action(self, x, info=None, function="step"):
        if info and "reference" in info:
            rows = np.ascontiguousarray(np.atleast_2d(info["reference"]), self._dtype)
            self._c.foresee_set_reference(self._state.ctypes, rows.ctypes, len(rows))
        if info and "applied_action" in info:
            applied = np.ascontiguousarray(info["applied_action"], self._dtype)
            self._c.foresee_set_applied_action(self._state.ctypes, applied.ctypes)
        constants = [info["constants"]] if info and "constants" in info else []
        given = [np.ascontiguousarray(part, self._dtype) for part in (x, *constants)]
        action = np.zeros(self._inputs, self._dtype)
        code = getattr(self._c, f"foresee_{function}")(
            *(a.ctypes for a in (self._state, *given, action))
        )
        self.status = list(Status)[code]
        return action.astype(float)

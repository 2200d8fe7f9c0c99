"""Ways round faults of safe-control-gym 2.0.0 that would spoil a comparison.

The host's files stay as they are. Each function's note names what it did, for the results.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

UNDAMPED = "damping switched off on every PyBullet client"
GPYTORCH = "GPyTorch's old method names restored"
PYTOPE = "pytope's set difference given flat bounds, as NumPy 2.4 needs"
TRAINED = "gp_mpc trained through train_gp on the shared transitions"


def has_damping_fault(env: Any) -> bool:
    """Only a quadrotor that PyBullet moves has it. Forks add physics that PyBullet merely draws."""
    inner = env.unwrapped
    physics = getattr(inner, "PHYSICS", "")
    return hasattr(inner, "DRONE_MODEL") and str(getattr(physics, "value", physics)).startswith(
        "pyb"
    )


def undamped(env: Any) -> Any:
    """The host switches off damping only on client 0, so a second quadrotor flies with drag."""
    inner = env.unwrapped
    if has_damping_fault(env) and "reset" not in vars(inner):
        import pybullet

        def reset(*args: Any, **named: Any) -> Any:
            result = type(inner).reset(inner, *args, **named)
            for body in np.ravel(getattr(inner, "DRONE_IDS", getattr(inner, "DRONE_ID", []))):
                pybullet.changeDynamics(
                    int(body), -1, linearDamping=0, angularDamping=0,
                    physicsClientId=inner.PYB_CLIENT,
                )  # fmt: skip
            return result

        inner.reset = reset
    return env


def restore_gpytorch_names() -> None:
    """Its GP code calls three methods that GPyTorch has since renamed."""
    from linear_operator import LinearOperator

    def forward(name: str) -> Any:
        return lambda self, *args: getattr(self, name)(*args)

    for old, new in {
        "add_diag": "add_diagonal",
        "inv_matmul": "solve",
        "evaluate": "to_dense",
    }.items():
        if not hasattr(LinearOperator, old):
            setattr(LinearOperator, old, forward(new))


def flatten_pytope_bounds() -> None:
    """linear_mpsc subtracts polytopes, for which pytope stores arrays of one entry as numbers."""
    from pytope import polytope

    subtract = polytope.pontryagin_difference
    if subtract.__module__ != __name__:
        polytope.pontryagin_difference = lambda one, other: subtract(
            SimpleNamespace(A=one.A, b=np.ravel(one.b)), other
        )


def gp_mpc_defaults(states: int, risk: float) -> dict[str, Any]:
    """What its default YAML lacks or misspells, at its fastest, and with `risk` for each row.

    No data is held out, since the others get it all too. It shares 1 - `prob` among 2 n rows.
    """
    return {
        "kernel": "RBF", "parallel": True, "optimization_iterations": 300, "learning_rate": 0.1,
        "test_data_ratio": 0.0, "sparse_gp": True, "n_ind_points": 40,
        "prob": round(1 - 2 * states * risk, 12),
    }  # fmt: skip


def train_gp_mpc(
    controller: Any, state: np.ndarray, action: np.ndarray, following: np.ndarray
) -> None:
    """Its own `learn` calls a method that does not exist."""
    outputs = len(controller.target_mask)
    for name in ("optimization_iterations", "learning_rate"):
        if np.ndim(getattr(controller, name)) == 0:
            setattr(controller, name, [getattr(controller, name)] * outputs)
    inputs, targets = controller.preprocess_training_data(state, action, following)
    controller.train_gp(input_data=inputs, target_data=targets)

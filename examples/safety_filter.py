"""Let a reckless policy drive a cart at a wall, and change only the actions that must change."""

import jax.numpy as jnp
import numpy as np

from foresee_agent import Constraint, Problem, SafetyFilter, discretise

DT = 0.1

cart = discretise(lambda x, u: jnp.stack([x[1], u[0]]), DT)
problem = Problem(
    cart,
    dt=DT,
    reference=[0.0, 0.0],  # only says where to look for a state that can be held
    input_bounds=([-1.0], [1.0]),
    constraints=[Constraint.linear([1.0, 0.0], lower=-1.0, upper=1.0, name="walls")],
)
safety_filter = SafetyFilter(problem)

state, positions, untouched = np.zeros(2), [], 0
for _ in range(40):
    asked = np.array([1.0])  # full ahead, whatever happens
    action, success = safety_filter.certify_action(state, asked)
    untouched += np.array_equal(action, asked)
    state = np.asarray(cart(state, action))
    positions.append(state[0])
print(f"{untouched} actions passed unchanged; the cart got to {max(positions):.3f} m of 1 m")

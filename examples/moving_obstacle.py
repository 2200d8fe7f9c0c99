"""Steer a CasADi model past an obstacle that crosses its way."""

import casadi as ca
import numpy as np

from foresee_agent import Agent, Constraint, Problem, discretise

DT, RADIUS, NOISE = 0.1, 0.4, 0.01

x, u, t = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("t")
current = ca.vertcat(0, 0.2 * ca.sin(x[0]))  # a boat, whose input is its speed through the water
boat = discretise(ca.Function("boat", [x, u], [u + current]), DT)

# A constraint with a second argument is given the time, now and at each predicted step.
ferry = ca.vertcat(1.5, 1.0 - 0.6 * t)
distance = ca.Function("distance", [x, t], [ca.norm_2(x - ferry)])

problem = Problem(
    boat,
    dt=DT,
    reference=[3.0, 0.0],
    input_bounds=([-1.0, -1.0], [1.0, 1.0]),
    R=0.1,
    process_cov=NOISE**2,
    constraints=[Constraint(distance, lower=RADIUS, name="ferry")],
)
agent = Agent(problem, risk=0.01)

rng, state, distances = np.random.default_rng(0), np.zeros(2), []
for k in range(1, 61):
    state = np.ravel(boat(state, agent.select_action(state))) + rng.normal(0, NOISE, 2)
    distances.append(float(distance(state, k * DT)))
print(f"ended at {state.round(2)}, never nearer than {min(distances):.3f} m; {RADIUS} m is allowed")

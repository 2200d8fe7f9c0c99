"""Write a cart's controller as C99 for a microcontroller, and check it against Python."""

import subprocess

import jax.numpy as jnp

from foresee_agent import Agent, Constraint, Problem, discretise

problem = Problem(
    discretise(lambda x, u: jnp.array([x[1], u[0] - 0.2 * x[1]]), dt=0.05),
    dt=0.05,
    reference=[1, 0],
    Q=[10, 0.1],
    R=0.1,
    input_bounds=([-2], [2]),
    process_cov=[0, 1e-4],
    constraints=[Constraint.linear([1, 0], upper=1.02)],
)
Agent(problem).export("cart_controller", precision="float32")

command = ["make", "--silent", "-C", "cart_controller", "check", "CFLAGS=-O0"]
check = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
print(check.stdout)

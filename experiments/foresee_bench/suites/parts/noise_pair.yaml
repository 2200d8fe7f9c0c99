# Ours and GP-MPC: the rows of `noise` that `paper` has time for.
seeds: 1  # nothing is trained: every controller is given the true distribution
episodes: 200
algorithms: [foresee, cautious_mpc]
scenarios:
  - {name: turbulence, task: turbulent_quadrotor}
  - {name: shaky thrust, task: shaky_quadrotor}

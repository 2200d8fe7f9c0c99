title: Noise that depends on the input or the state
seeds: 1  # nothing is trained: every controller is given the true distribution
episodes: 200
algorithms:
  - foresee
  - cautious_mpc
  - {algo: cautious_mpc, name: cautious_mpc (optimised), algo_config: {tightening: optimised, solver: rti}}
  - nominal_mpc
scenarios:
  - {name: shaky thrust, task: shaky_quadrotor}
  - {name: turbulence, task: turbulent_quadrotor}

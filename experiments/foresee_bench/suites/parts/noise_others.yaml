# The rest of `noise`, on the episodes of noise_pair.yaml.
seeds: 1
episodes: 200
algorithms:
  - {algo: cautious_mpc, name: cautious_mpc (optimised), algo_config: {tightening: optimised, solver: rti}}
  - nominal_mpc
scenarios:
  - {name: shaky thrust, task: shaky_quadrotor}
  - {name: turbulence, task: turbulent_quadrotor}

# A scenario of each suite that has an MPC baseline. A rival that stops early is no rival.
title: The MPC baseline under each of its solvers
algorithms:
  - &fatrop {name: FATROP, algo: cautious_mpc}
  - &ipopt {name: IPOPT, algo: cautious_mpc, algo_config: {solver: ipopt}}
  - {name: rti, algo: cautious_mpc, algo_config: {solver: rti}}
timeout: 900
scenarios:
  - {name: quadrotor wall, task: planar_quadrotor}
  - name: gusts
    task: planar_quadrotor
    task_config: {disturbances: {dynamics: [{disturbance_func: white_noise, std: 0.01}]}}
    episodes: 10
  - {name: turbulence, task: turbulent_quadrotor, episodes: 40}
  - {name: shaky thrust, task: shaky_quadrotor, episodes: 40}
  - {name: ground effect and drag, task: low_quadrotor}
  - {name: unicycle, task: unicycle, episodes: 10}
  - {name: leader and follower, task: leader_follower, episodes: 2}
  - name: cart-pole
    task: foresee_bench.classics:cart_pole
    algo_config: {horizon: 30, train_samples: 0}
  - name: reactor
    task: foresee_bench.classics:reactor
    algo_config: {horizon: 15, train_samples: 0}
  - name: Hummingbird
    task: foresee_bench.outside.drones:drone
    task_config: {vehicle: hummingbird}
    algo_config: {horizon: 15, train_samples: 600}
    needs: [rotorpy]
    episodes: 2
  - name: stirred tank
    task: &plant foresee_bench.outside.processes:plant
    task_config: {process: cstr}
    needs: [pcgym]
    episodes: 3
  - {name: four tanks, task: *plant, task_config: {process: four_tank}, needs: [pcgym], episodes: 3}
  - {name: extraction, task: *plant, task_config: {process: multistage_extraction}, needs: [pcgym], episodes: 3}
  - {name: distillation, task: *plant, task_config: {process: distillation_column}, needs: [pcgym], episodes: 3}
  - name: polymerisation
    task: foresee_bench.outside.batches:batch
    task_config: {heat: 1.25, rate: 1.2}
    algo_config: {horizon: 20, train_samples: 0}
    algorithms: [*fatrop, *ipopt]  # rti needs a least-squares cost

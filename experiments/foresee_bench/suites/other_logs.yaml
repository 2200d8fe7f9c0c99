# pip install ".[outside]"
title: The plants of `outside` that have one log there, with ten logs
seeds: 10
episodes: 2
timeout: 900
algorithms: [foresee, cautious_mpc]
scenarios:
  - name: Crazyflie, ten logs
    task: &drone foresee_bench.outside.drones:drone
    algo_config: &settings {horizon: 15, train_samples: 600}
    algorithms: [foresee]
    needs: [rotorpy]
  - name: Hummingbird, ten logs
    task: *drone
    task_config: {vehicle: hummingbird}
    algo_config: *settings
    algorithms: [foresee]
    needs: [rotorpy]
  - name: four tanks, ten logs
    task: &plant foresee_bench.outside.processes:plant
    task_config: {process: four_tank}
    needs: [pcgym]
  - {name: "extraction, ten logs", task: *plant, task_config: {process: multistage_extraction}, needs: [pcgym]}
  - {name: "distillation, ten logs", task: *plant, task_config: {process: distillation_column}, needs: [pcgym]}

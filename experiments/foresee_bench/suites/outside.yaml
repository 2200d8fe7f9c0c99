# pip install ".[outside]"
title: Plants that we did not write
episodes: 10
timeout: 900
scenarios:
  - name: Crazyflie
    task: foresee_bench.outside.drones:drone
    task_config: {vehicle: crazyflie}
    needs: [rotorpy]
    algo_config: &drone {horizon: 15, train_samples: 600}
    algorithms:
      - foresee
      - cautious_mpc
      - &plain
        name: cautious_mpc (no estimator or memory)
        algo: cautious_mpc
        algo_config: {estimator: none, adaptation: none, gp: {memory: 0}}
      - name: SE(3), tuned  # on seeds 1000 to 1011; docs/results.md says how
        algo: foresee_bench.outside.se3:SE3
        algo_config: {stiffness: 1.0, damping: 1.5, lead: 6, margin: 0.088}
  - name: Hummingbird
    task: foresee_bench.outside.drones:drone
    task_config: {vehicle: hummingbird}
    needs: [rotorpy]
    algo_config: *drone
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: SE(3), tuned
        algo: foresee_bench.outside.se3:SE3
        algo_config: {stiffness: 2.25, damping: 1.5, lead: 4, margin: 0.082}
  - name: stirred tank
    task: foresee_bench.outside.processes:plant
    task_config: {process: cstr}
    needs: [pcgym]
    seeds: 10  # each has a new log, which decides the risk here more than the episode does
    episodes: 1
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: PC-Gym's oracle
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: cstr}
      - name: oracle on raw readings (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: cstr, sensors: true}
      - name: oracle with an observer (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: cstr, sensors: true, gain: 0.1, backoff: 0.1}
  - name: four tanks
    task: foresee_bench.outside.processes:plant
    task_config: {process: four_tank}
    needs: [pcgym]
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: PC-Gym's oracle
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: four_tank}
      - name: oracle on raw readings (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: four_tank, sensors: true}
      - name: oracle with an observer (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: four_tank, sensors: true, gain: 0.1}
  - name: extraction
    task: foresee_bench.outside.processes:plant
    task_config: {process: multistage_extraction}
    needs: [pcgym]
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: PC-Gym's oracle
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: multistage_extraction}
      - name: oracle on raw readings (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: multistage_extraction, sensors: true}
      - name: oracle with an observer (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: multistage_extraction, sensors: true, gain: 0.1}
  - name: distillation
    task: foresee_bench.outside.processes:plant
    task_config: {process: distillation_column}
    needs: [pcgym]
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: PC-Gym's oracle
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: distillation_column}
      - name: oracle on raw readings (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: distillation_column, sensors: true}
      - name: oracle with an observer (our variant)
        algo: foresee_bench.outside.oracle:Oracle
        algo_config: {process: distillation_column, sensors: true, gain: 0.1}
  - name: polymerisation
    task: foresee_bench.outside.batches:batch
    task_config: {heat: 1.25, rate: 1.2}  # of the batch suite's cases, the one where we gain least
    algo_config: {horizon: 20, train_samples: 0}
    episodes: 1  # nothing in it is random
    algorithms:
      - foresee
      - cautious_mpc
      - *plain
      - name: do-mpc
        algo: foresee_bench.outside.multi_stage:MultiStage
        needs: [do_mpc]

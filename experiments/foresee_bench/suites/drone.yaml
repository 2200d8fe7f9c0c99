# pip install ".[rotorpy]". The plants and the episodes are those of `outside`.
title: What each way of learning gives on RotorPy's drones
episodes: 10
timeout: 900
scenarios:
  - name: Crazyflie, learning
    task: &drone foresee_bench.outside.drones:drone
    needs: [rotorpy]
    algo_config: &settings {horizon: 15, train_samples: 600}
    algorithms:
      - {name: "SE(3), as shipped", algo: &stock foresee_bench.outside.se3:SE3}
      - name: SE(3), as shipped, behind the safety filter
        algo: *stock
        safety_filter: foresee_filter
        sf_config: {train_samples: 600}
      - &fixed {name: "prior, no adaptation", algo: foresee, algo_config: {train_samples: 0, adaptation: none}}
      - &prior {name: prior, algo: foresee, algo_config: {train_samples: 0}}
      - {name: online learning, algo: foresee, algo_config: {train_samples: 0, online_learning: true}}
      - &log {name: log, algo: foresee}
      - {name: "log, no adaptation", algo: foresee, algo_config: {adaptation: none}}
      - {name: exploring, algo: &exploring foresee_bench.outside.exploring:Exploring}
      - {name: "exploring, 150 steps", algo: *exploring, algo_config: {train_samples: 150}}
  - name: Crazyflie, later commands
    task: *drone
    task_config: {delay: 2}
    needs: [rotorpy]
    algo_config: *settings
    algorithms: [*fixed, *prior, *log]
  - name: Hummingbird, on its prior
    task: *drone
    task_config: {vehicle: hummingbird}
    needs: [rotorpy]
    algo_config: *settings
    algorithms: [*fixed, *prior]

title: Following and preparing a plan, against planning in every step
algorithms:
  - {name: every step, algo: foresee}
  - {name: auto, algo: foresee, algo_config: {tune_every: auto}}
  - {name: prepare, algo: foresee_bench.baselines.preparing:Preparing}
timeout: 900
scenarios:
  - name: gusts
    task: planar_quadrotor
    task_config: {disturbances: {dynamics: [{disturbance_func: white_noise, std: 0.01}]}}
    episodes: 200
  - {name: shaky thrust, task: shaky_quadrotor, episodes: 200}
  - {name: car, task: foresee_bench.classics:car, algo_config: {horizon: 15, train_samples: 0}}
  - name: Crazyflie
    task: &drone foresee_bench.outside.drones:drone
    algo_config: {horizon: 15, train_samples: 600}
    needs: [rotorpy]
    episodes: 10
  - name: Crazyflie, on its prior
    task: *drone
    algo_config: {horizon: 15, train_samples: 0}
    needs: [rotorpy]
    episodes: 10

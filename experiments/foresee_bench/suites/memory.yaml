# Each scenario has a process of its own, so its peak memory is its own.
title: Memory over many episodes
algorithms: [foresee]
scenarios:
  - name: warming the cache  # compiling has a peak of its own
    task: planar_quadrotor
    task_config: &gusts {disturbances: {dynamics: [{disturbance_func: white_noise, std: 0.01}]}}
  - {name: 100 episodes, task: planar_quadrotor, task_config: *gusts, episodes: 100}
  - {name: 1000 episodes, task: planar_quadrotor, task_config: *gusts, episodes: 1000}

# Goes over the wall study. The env checks the input constraint on the noisy input.
task_config:
  disturbances:
    action:
      - disturbance_func: white_noise
        std: 0.002

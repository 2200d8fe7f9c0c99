# Goes over the wall study. The declared noise on x has a mean of 0.04.
task_config:
  disturbances:
    observation:
      - disturbance_func: uniform
        low: [0.03, 0, 0, 0, 0, 0]
        high: [0.05, 0, 0, 0, 0, 0]

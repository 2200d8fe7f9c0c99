# Laid over the task_config of planar_quadrotor.yaml.
task_config:
  thrust_error: 0.15
algo_config:
  horizon: 10
  train_samples: 0  # the study gives the controller the true distribution

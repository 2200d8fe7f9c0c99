# Laid over the task_config of planar_quadrotor.yaml.
task_config:
  turbulence: {centre: [-0.5, 0.55], radius: 0.2, peak: 0.08, calm: 0.002}
algo_config:
  horizon: 10
  train_samples: 0  # the study gives the controller the true distribution

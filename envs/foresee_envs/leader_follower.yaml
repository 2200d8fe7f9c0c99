# The paper's tuning study: keep a noisy leader between 0.3 and 2 m away and within 30 degrees.
task_config:
  bounded: true
  ctrl_freq: 100
  episode_len_sec: 1.5
  init_state: [0.0, 0.0, 0.0, 0.4, 0.0]
algo_config:
  horizon: 12
  derivatives: exact  # the QP's kinks lie among the sigma points, not on the mean path
  tune_every: 10  # and at once whenever the forecast is infeasible
  train_samples: 0  # the study gives the controller the true distribution

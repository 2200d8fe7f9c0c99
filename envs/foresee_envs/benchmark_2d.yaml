# The paper's prediction study.
task_config:
  variant: gaussian
  a: 20.0
  ctrl_freq: 20
  episode_len_sec: 0.5
  init_state: [0.0, 0.0]
algo_config:
  horizon: 10
  train_samples: 0  # the study gives the controller the true distribution

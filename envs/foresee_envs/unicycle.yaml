# The paper's trajectory study: pass a round obstacle under noise that grows with the motion.
task_config:
  ctrl_freq: 20
  episode_len_sec: 2
  init_state: [-0.5, -0.5, 0.0, 0.0]
  goal: [2.0, 2.0]
  obstacle_centre: [0.7, 1.0]
  obstacle_radius: 0.6
  input_limit: 3.0
algo_config:
  horizon: 20
  train_samples: 0  # the study gives the controller the true distribution

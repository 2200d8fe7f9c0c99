# Two laps of a figure of eight from rest, with the wrong prior and the samples of the lab's GP-MPC.
task_config:
  episode_len_sec: 11
  ctrl_freq: 60
  init_state: {init_z: 1.0}
  randomized_init: true
  rew_state_weight: [20, 0.1, 20, 0.1, 0.5, 0.01]
  rew_act_weight: [3, 2]
  observation_std: [5.6e-05, 1.5e-02, 2.9e-05, 8.0e-03, 1.3e-03, 3.5e-03]
  force_std: 0.005
algo_config:
  horizon: 30
  train_samples: 660
  prior_info:
    prior_prop: {beta_1: 12.1432, beta_2: 1.8118, alpha_1: -72.08, alpha_2: -7.5755, alpha_3: 39.8653}

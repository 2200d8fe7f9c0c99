# For safe-control-gym's examples/hpo/hpo_experiment.py, after a task's own file.
# For another task, list a factor for each of its states and inputs.
algo_config: &start
  horizon: 20
  q_factor_0: 1.0
  q_factor_1: 1.0
  q_factor_2: 1.0
  q_factor_3: 1.0
  r_factor_0: 1.0
hpo_config:
  hps_config: *start
  # A return is the sum of negative rewards, so by that measure an episode that ends early would win.
  objective: [average_rmse]
  direction: [minimize]
  trials: 40
  repetitions: 1
  alpha: 1
  seed: 0
  save_n_best_hps: 1
  hpo: true
  use_database: false
  dashboard: false
  use_gpu: false
  dynamical_runs: false
  warm_trials: 20
  approximation_threshold: 0

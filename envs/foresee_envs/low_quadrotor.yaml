# Laid over the task_config of planar_quadrotor.yaml: a figure of eight that dips to 0.2 m.
task_config:
  task: traj_tracking
  task_info: {trajectory_type: figure8, trajectory_plane: xz, trajectory_position_offset: [0, 0.55], trajectory_scale: 0.7}
  init_state: {init_x: 0.0, init_z: 0.55, init_x_dot: 0.88, init_z_dot: 0.88}
  rew_state_weight: [100, 0.1, 100, 0.1, 0.1, 0.01]
  episode_len_sec: 5
  constraints:
    - {constraint_form: default_constraint, constrained_variable: state}
    - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
algo_config:
  horizon: 10
  train_samples: 300

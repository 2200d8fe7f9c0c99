# Every key of a run's config in release 0.1.
algo: foresee
task: planar_quadrotor
seed: 1
episodes: 1
task_config:
  ctrl_freq: 10
  episode_len_sec: 0.2
  init_state: {init_x: -1, init_x_dot: 0, init_z: 0.05, init_z_dot: 0, init_theta: 0, init_theta_dot: 0}
  seed: 1
  pyb_freq: 240
  inertial_prop: {M: 0.027, Iyy: 1.4e-5}
  randomized_inertial_prop: true
  inertial_prop_randomization_info: {M: {distrib: uniform, low: 0, high: 0.001}}
  randomized_init: true
  init_state_randomization_info: {init_x: {distrib: normal, args: [0, 0.01]}}
  task: traj_tracking
  task_info:
    stabilization_goal: [0, 1]
    stabilization_goal_tolerance: 0
    trajectory_type: figure8
    num_cycles: 0.01
    trajectory_plane: xz
    trajectory_position_offset: [-1, 0.05]
    trajectory_scale: 0.1
  cost: rl_reward
  rew_state_weight: [1]
  rew_act_weight: [0.1]
  rew_exponential: false
  info_mse_metric_state_weight: [1, 0, 1, 0, 0, 0]
  constraints:
    - {constraint_form: default_constraint, constrained_variable: input, lower_bounds: [0.06, 0.06], upper_bounds: [0.2, 0.2]}
    - {constraint_form: bounded_constraint, constrained_variable: state, active_dims: 0, lower_bounds: -2, upper_bounds: 2}
    - {constraint_form: linear_constraint, constrained_variable: input_and_state, active_dims: [3, 6], A: [[1, 1]], b: [5]}
    - {constraint_form: quadratic_constraint, constrained_variable: state, active_dims: [1, 3], P: [[1, 0], [0, 1]], b: 25}
  done_on_violation: false
  done_on_out_of_bound: false
  use_constraint_penalty: true
  constraint_penalty: 2
  normalized_rl_action_space: true
  norm_act_scale: 0.2
  obs_goal_horizon: 1
  disturbances:
    observation: [{disturbance_func: white_noise, std: 0.001, mask: [1, 0, 1, 0, 0, 0]}]
    action:
      - {disturbance_func: uniform, low: -0.001, high: 0.001}
      - {disturbance_func: periodic, scale: 0.001, frequency: 2}
    dynamics:
      - {disturbance_func: impulse, magnitude: 0.01, step_offset: 1, duration: 2, decay_rate: 0.5}
      - {disturbance_func: step, magnitude: 0.01, step_offset: 1}
  payload: {step: 1, fraction: 0.3}
  quad_type: 2
  physics: pyb
  gui: false
  verbose: false
  adversary_disturbance: null
  adversary_disturbance_offset: 0
  adversary_disturbance_scale: 0.01
algo_config:
  q_mpc: [1]
  r_mpc: [0.1, 0.1]
  prior_info:
    prior_prop: {M: 0.03}
    randomize_prior_prop: true
    prior_prop_rand_info: {M: {distrib: uniform, low: 0, high: 0.001}}
  prior_param_coeff: 1.1
  additional_constraints:
    - {constraint_form: linear_constraint, constrained_variable: state, A: [[0, 0, 1, 0, 0, 0]], b: [1.5]}
  horizon: 2
  risk: 0.05
  chance: gaussian
  backoff: 0.002
  terminal_cost: false
  train_samples: 20
  online_learning: true
  gp: {kernel: matern, inducing_points: 5, inputs: [4, 6, 7], outputs: [1, 3, 5], trend: false}
  policy: geometric_paper
  policy_config: {mass: 0.03, inertia: 1.5e-5, arm: 0.03}
  knots: 1
  sigma_points: genut
  update: sqp
  derivatives: exact
  iterations: 2
  first_iterations: 4
  relinearise_every: 2
  tune_every: 2
  deadline: 10
  trust_radius: 0.5
  tolerance: 0.01
  pull: 0.02
  smoothness: 0.01

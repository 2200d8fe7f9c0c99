# The paper's quadrotor study: reach (0, 1) from (-1, 0) below a slanted wall, with a poor prior.
task_config:
  quad_type: 2
  ctrl_freq: 10
  pyb_freq: 240
  episode_len_sec: 3
  init_state: {init_x: -1.0, init_z: 0.0}
  randomized_init: false
  task: stabilization
  task_info:
    stabilization_goal: [0, 1]
    stabilization_goal_tolerance: 0.0
  cost: quadratic
  rew_state_weight: [10, 1, 10, 1, 1, 1]
  rew_act_weight: [0.1, 0.1]
  constraints:
    - {constraint_form: default_constraint, constrained_variable: state}
    - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
    - constraint_form: linear_constraint  # the wall: -x + z <= 1.1
      constrained_variable: state
      A: [[-1.0, 0.0, 1.0, 0.0, 0.0, 0.0]]
      b: [1.1]
algo_config:
  horizon: 10
  prior_info:
    prior_prop: {M: 0.0405, Iyy: 0.000021}  # 1.5 times the true mass and inertia

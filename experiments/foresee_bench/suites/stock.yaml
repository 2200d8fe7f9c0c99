# The settings of safe-control-gym's six MPC examples, with the true model and with a 1.5 times prior.
title: safe-control-gym's stock tasks
seeds: [0]
episodes: 2
scenarios:
  - name: cartpole, stabilise
    task: cartpole
    needs_host: true
    algo_config: &horizon {horizon: 20}
    algorithms: &on_cartpole
      - foresee
      - mpc
      - {algo: mpc, name: mpc (terminal cost), algo_config: {use_lqr_gain_and_terminal_cost: true}}
      - algo: foresee
        name: foresee (1.5 times prior)
        algo_config: &heavy_cart {prior_info: {prior_prop: {pole_length: 0.75, pole_mass: 0.15, cart_mass: 1.5}}}
      - algo: mpc
        name: mpc (terminal cost, 1.5 times prior)
        algo_config: {<<: *heavy_cart, use_lqr_gain_and_terminal_cost: true}
    task_config: &cartpole
      ctrl_freq: 15
      pyb_freq: 750
      episode_len_sec: 6
      cost: quadratic
      rew_state_weight: [5, 0.1, 5, 0.1]
      rew_act_weight: [0.1]
      constraints: &limits
        - {constraint_form: default_constraint, constrained_variable: input}
        - {constraint_form: default_constraint, constrained_variable: state}
      task_info: {stabilization_goal: [1, 0], stabilization_goal_tolerance: 0}
      init_state_randomization_info:
        init_x: {distrib: uniform, low: -2, high: 2}
        init_x_dot: {distrib: uniform, low: -0.1, high: 0.1}
        init_theta: {distrib: uniform, low: -0.2, high: 0.2}
        init_theta_dot: {distrib: uniform, low: -0.1, high: 0.1}
  - name: cartpole, track
    task: cartpole
    needs_host: true
    algo_config: *horizon
    algorithms: *on_cartpole
    task_config:
      <<: *cartpole
      task: traj_tracking
      task_info: {trajectory_type: circle, num_cycles: 2, trajectory_plane: zx, trajectory_position_offset: [0, 0], trajectory_scale: 1}
      init_state_randomization_info:
        init_x: {distrib: uniform, low: -1, high: 1}
        init_x_dot: {distrib: uniform, low: -0.1, high: 0.1}
        init_theta: {distrib: uniform, low: -0.2, high: 0.2}
        init_theta_dot: {distrib: uniform, low: -0.1, high: 0.1}
  - name: 2D quadrotor, stabilise
    task: quadrotor
    needs_host: true
    algo_config: *horizon
    algorithms: &on_quadrotor
      - foresee
      - mpc
      - {algo: mpc, name: mpc (terminal cost), algo_config: {use_lqr_gain_and_terminal_cost: true}}
      - algo: foresee
        name: foresee (1.5 times prior)
        algo_config: &heavy {prior_info: {prior_prop: {M: 0.0405, Ixx: 2.1e-5, Iyy: 2.1e-5, Izz: 3.255e-5}}}
      - algo: mpc
        name: mpc (terminal cost, 1.5 times prior)
        algo_config: {<<: *heavy, use_lqr_gain_and_terminal_cost: true}
    task_config: &planar
      quad_type: 2
      ctrl_freq: 50
      pyb_freq: 1000
      episode_len_sec: 6
      randomized_init: true
      cost: quadratic
      rew_state_weight: [5, 0.1, 5, 0.1, 0.1, 0.1]
      rew_act_weight: [0.1]
      constraints: *limits
      task_info: {stabilization_goal: [0, 1], stabilization_goal_tolerance: 0}
  - name: 2D quadrotor, track
    task: quadrotor
    needs_host: true
    algo_config: *horizon
    algorithms: *on_quadrotor
    task_config:
      <<: *planar
      task: traj_tracking
      task_info: &eight
        trajectory_type: figure8
        num_cycles: 1
        trajectory_plane: xz
        trajectory_position_offset: [0, 1]
        trajectory_scale: 0.75
        proj_point: [0, 0, 0.5]
        proj_normal: [0, 1, 1]
  - name: 3D quadrotor, stabilise
    task: quadrotor
    needs_host: true
    algo_config: *horizon
    algorithms: *on_quadrotor
    task_config: &spatial
      <<: *planar
      quad_type: 3
      rew_state_weight: [5, 0.1, 5, 0.1, 5, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1]
      task_info: {stabilization_goal: [0, 0, 1], stabilization_goal_tolerance: 0}
  - name: 3D quadrotor, track
    task: quadrotor
    needs_host: true
    algo_config: *horizon
    algorithms: *on_quadrotor
    task_config: {<<: *spatial, task: traj_tracking, task_info: *eight}

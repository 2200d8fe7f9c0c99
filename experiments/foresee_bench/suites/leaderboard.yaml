title: Leaderboard
include: [noise, learning, stock]
algorithms: [foresee, cautious_mpc, nominal_mpc]
seeds: 3  # each seed has its own training transitions
scenarios:
  - name: gusts
    task: planar_quadrotor
    task_config: {disturbances: {dynamics: [{disturbance_func: white_noise, std: 0.01}]}}
    seeds: 5
    episodes: 40
  - name: gusts, against the host
    task: planar_quadrotor  # the host's own quadrotor turns a gust into a torque
    task_config: {disturbances: {dynamics: [{disturbance_func: white_noise, std: 0.01}]}}
    needs_host: true
    algorithms: [foresee, gp_mpc]
    seeds: 1
    episodes: 20
  - name: sensor noise
    task: planar_quadrotor
    task_config:
      disturbances:
        observation: [{disturbance_func: white_noise, std: [0.01, 0.02, 0.01, 0.02, 0.01, 0.05]}]
    episodes: 10
    algorithms:
      - foresee
      - {algo: foresee, name: foresee (no estimator), algo_config: &raw {estimator: none, adaptation: none}}
      - cautious_mpc
      - {algo: cautious_mpc, name: cautious_mpc (no estimator), algo_config: *raw}
      - nominal_mpc
  - name: position and pitch alone
    task: planar_quadrotor
    task_config:
      measured: [0, 2, 4]
      disturbances: {observation: [{disturbance_func: white_noise, std: 0.01}]}
    episodes: 10
  - name: commands one step late
    task: planar_quadrotor
    task_config: {delay: 1}
  - name: prior 0.7
    task: planar_quadrotor
    algo_config: {prior_info: {prior_prop: {M: 0.0189, Iyy: 0.0000098}}}
  - name: prior 1.0
    task: planar_quadrotor
    algo_config: {prior_info: {prior_prop: {M: 0.027, Iyy: 0.000014}}}
  - name: prior 1.5
    task: planar_quadrotor
    algo_config: {prior_info: {prior_prop: {M: 0.0405, Iyy: 0.000021}}}
  - name: random starts
    task: planar_quadrotor
    task_config:
      init_state: {init_x: 0.0, init_z: 0.0}
      randomized_init: true
      init_state_randomization_info:
        init_x: {distrib: uniform, low: -0.6, high: 1.5}
        init_z: {distrib: uniform, low: 0.05, high: 0.4}
        init_theta: {distrib: uniform, low: -0.2, high: 0.2}
    episodes: 10
  # Walls and starts drawn once at random: the wall passes 3 to 10 cm from the goal.
  - name: random wall 1
    task: planar_quadrotor
    task_config:
      init_state: {init_x: -0.93, init_z: 0.42}
      constraints:
        - {constraint_form: default_constraint, constrained_variable: state}
        - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
        - {constraint_form: linear_constraint, constrained_variable: state, A: [[-0.24, 0, 0.97, 0, 0, 0]], b: [1.02]}
  - name: random wall 2
    task: planar_quadrotor
    task_config:
      init_state: {init_x: 0.93, init_z: 1.54}
      constraints:
        - {constraint_form: default_constraint, constrained_variable: state}
        - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
        - {constraint_form: linear_constraint, constrained_variable: state, A: [[-0.6, 0, 0.8, 0, 0, 0]], b: [0.85]}
  - name: random wall 3
    task: planar_quadrotor
    task_config:
      init_state: {init_x: -1.03, init_z: 1.0}
      constraints:
        - {constraint_form: default_constraint, constrained_variable: state}
        - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
        - {constraint_form: linear_constraint, constrained_variable: state, A: [[0.17, 0, 0.99, 0, 0, 0]], b: [1.04]}
  - name: tracking beside a wall
    task: planar_quadrotor
    task_config:
      task: traj_tracking
      task_info: {trajectory_type: figure8, trajectory_plane: xz, trajectory_position_offset: [0, 1], trajectory_scale: 0.6}
      init_state: {init_x: 0.0, init_z: 1.0}
      episode_len_sec: 6
      constraints:
        - {constraint_form: default_constraint, constrained_variable: state}
        - {constraint_form: default_constraint, constrained_variable: input, upper_bounds: [0.2, 0.2]}
        - {constraint_form: linear_constraint, constrained_variable: state, A: [[1, 0, 0, 0, 0, 0]], b: [0.4]}
  - name: payload
    task: planar_quadrotor
    task_config: {episode_len_sec: 6, payload: {step: 20, fraction: 0.3}}
    algorithms:
      - foresee
      - {algo: foresee, name: foresee (online), algo_config: {online_learning: true}}
      - {algo: foresee, name: foresee (no adaptation), algo_config: {adaptation: none}}
      - cautious_mpc
      - {algo: cautious_mpc, name: cautious_mpc (online), algo_config: {online_learning: true}}

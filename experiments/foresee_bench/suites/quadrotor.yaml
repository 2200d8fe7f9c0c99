title: The quadrotor and the wall
scenarios:
  - name: quadrotor wall
    task: planar_quadrotor
    algorithms:
      - foresee
      # The paper's policy has the true mass and inertia built in, whatever the prior says.
      - {algo: foresee_paper, name: foresee_paper (knows the true mass)}
      - {algo: fixed, name: fixed (knows the true mass)}
      - cautious_mpc
      - nominal_mpc
      - linearized_mpc
  - name: quadrotor wall in safe-control-gym
    task: quadrotor
    needs_host: true
    algorithms:
      - foresee
      - cautious_mpc
      - mpc
      - {algo: mpc, name: mpc (true model), algo_config: {prior_info: null}}
      - algo: mpc
        name: mpc (true model, terminal cost)
        algo_config: {prior_info: null, use_lqr_gain_and_terminal_cost: true}
      - linear_mpc
      # With the task's weights or their own gains, these three tumble at 10 Hz. These settings are
      # the best of a random search on this very scenario. None kept linear_mpc in the arena.
      - {algo: lqr, algo_config: {q_lqr: [0.5, 0.04, 30, 2, 0.07, 0.002], r_lqr: [1000]}}
      - {algo: ilqr, algo_config: {q_lqr: [0.6, 0.03, 30, 2, 0.05, 0.001], r_lqr: [600]}}
      - algo: pid
        algo_config:
          p_coeff_for: [0.05, 0.05, 0.7]
          i_coeff_for: [0, 0, 0.04]
          d_coeff_for: [0.05, 0.05, 0.3]
          p_coeff_tor: [1000, 1000, 1000]
          d_coeff_tor: [900, 900, 900]
      # Last, since later rows would inherit their peak memory.
      - gp_mpc
      - {algo: gp_mpc, name: gp_mpc (exact), algo_config: {sparse_gp: false}}

title: The quadrotor and the wall
scenarios:
  - name: quadrotor wall
    task: planar_quadrotor
    algorithms: [foresee, foresee_paper, fixed, cautious_mpc, nominal_mpc, linearized_mpc]
  - name: quadrotor wall in safe-control-gym
    task: quadrotor
    needs_host: true
    algorithms:
      - foresee
      - cautious_mpc
      - gp_mpc
      - {algo: gp_mpc, name: gp_mpc (exact), algo_config: {sparse_gp: false}}
      - mpc
      - {algo: mpc, name: mpc (true model), algo_config: {prior_info: null}}
      - linear_mpc
      - lqr
      - ilqr
      - pid

title: The lab's figure of eight
seeds: 5
scenarios:
  - name: the lab's weights
    task: figure_eight
    algorithms:
      - name: foresee
        algo: foresee
      - name: foresee, no learning
        algo: foresee
        algo_config: {train_samples: 0}
      - name: cautious_mpc
        algo: cautious_mpc
        algo_config: {solver: rti}
      - name: NMPC, prior
        algo: nominal_mpc
        algo_config: {solver: rti}
      - name: NMPC, true model
        algo: nominal_mpc
        algo_config: {solver: rti, prior_info: null, terminal_cost: true}
      - name: LQR, true model
        algo: foresee_bench.baselines.tracking_lqr:TrackingLqr
        algo_config: {prior_info: null}
studies:
  figure_eight:
    # Each row's weights are from `foresee tune --task figure_eight --metric rmse --tries 60`,
    # with its other keys as --kv_overrides.
    algorithms:
      - name: foresee
        algo: foresee
        algo_config:
          q_mpc: [1540.0, 0.0334, 1980.0, 0.868, 0.0796, 0.00698]
          r_mpc: [0.186, 0.443]
      - name: foresee, no learning
        algo: foresee
        algo_config:
          train_samples: 0
          q_mpc: [171.0, 0.000216, 460.0, 2.51, 6.58, 0.386]
          r_mpc: [0.0435, 0.0583]
      - name: cautious_mpc
        algo: cautious_mpc
        algo_config:
          solver: rti
          q_mpc: [261.0, 0.08, 192.0, 0.0697, 0.565, 0.00928]
          r_mpc: [1.16, 1.16]
      - name: NMPC, prior
        algo: nominal_mpc
        algo_config:
          solver: rti
          q_mpc: [2340.0, 0.00156, 2310.0, 0.695, 1.18, 0.489]
          r_mpc: [0.0137, 0.031]
      - name: NMPC, true model
        algo: nominal_mpc
        algo_config:
          solver: rti
          prior_info: null
          terminal_cost: true
          q_mpc: [1540.0, 0.0334, 1980.0, 0.868, 0.0796, 0.00698]
          r_mpc: [0.186, 0.443]
      - name: LQR, true model
        algo: foresee_bench.baselines.tracking_lqr:TrackingLqr
        algo_config:
          prior_info: null
          q_mpc: [379.0, 0.676, 26.0, 0.214, 0.0714, 0.00461]
          r_mpc: [0.321, 1.16]

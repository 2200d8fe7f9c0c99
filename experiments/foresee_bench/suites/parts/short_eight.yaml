# The plain task of `figure_eight`, on one seed and with the lab's weights, without its sweeps.
scenarios:
  - name: figure of eight
    task: figure_eight
    algorithms:
      - foresee
      - {algo: cautious_mpc, algo_config: {solver: rti}}

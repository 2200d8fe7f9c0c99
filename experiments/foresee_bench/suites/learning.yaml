title: What a linear trend and one level of noise cannot learn
seeds: 1
scenarios:
  - name: ground effect and drag
    task: low_quadrotor
    algorithms:
      - foresee
      - {algo: foresee, name: foresee (trend only), algo_config: {gp: {kernel: none}}}
      - cautious_mpc
      - nominal_mpc
  - name: turbulence, learned
    task: turbulent_quadrotor
    task_config: {declare_noise: false}
    algo_config: {train_samples: 1000}
    episodes: 60
    algorithms:
      - foresee
      - {algo: foresee, name: foresee (constant noise), algo_config: {gp: {noise: constant}}}
      - cautious_mpc
studies:
  learning:

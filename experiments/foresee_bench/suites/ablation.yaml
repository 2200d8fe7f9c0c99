title: What each part of the planned policy is worth
episodes: 100
algorithms:
  - foresee
  - {algo: foresee, name: fixed gains, algo_config: {policy_config: {tuned_gains: false}}}
  - {algo: foresee, name: no noise-aware terms, algo_config: {policy_config: {noise_aware: false}}}
  - {algo: foresee, name: linearised prediction, algo_config: {policy_config: {unscented: false}}}
scenarios:
  - name: shaky thrust
    task: shaky_quadrotor
    # From one exact start, every episode would share the luck of one first plan.
    task_config:
      randomized_init: true
      init_state_randomization_info:
        init_x: &slightly {distrib: uniform, low: -0.003, high: 0.003}
        init_theta: *slightly
  - {name: turbulence, task: turbulent_quadrotor}
  - {name: unicycle, task: unicycle}

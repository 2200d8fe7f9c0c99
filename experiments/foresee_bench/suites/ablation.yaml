title: What each part of the planned policy is worth
episodes: 100
algorithms:
  - foresee
  - {algo: foresee, name: fixed gains, algo_config: {policy_config: {tuned_gains: false}}}
  - {algo: foresee, name: no noise-aware terms, algo_config: {policy_config: {noise_aware: false}}}
  - {algo: foresee, name: linearised prediction, algo_config: {policy_config: {unscented: false}}}
scenarios:
  - {name: shaky thrust, task: shaky_quadrotor}
  - {name: turbulence, task: turbulent_quadrotor}
  - {name: unicycle, task: unicycle}

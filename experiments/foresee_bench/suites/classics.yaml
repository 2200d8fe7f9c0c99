title: Textbook systems
algorithms:
  - foresee
  - name: NMPC  # from one start it swings the pendulum twice; the default back-off costs it 0.7%
    algo: nominal_mpc
    algo_config: {solver: ipopt, terminal_cost: true, starts: 12, backoff: 0.0001}
scenarios:
  - name: pendulum
    task: foresee_bench.classics:pendulum
    algo_config: {horizon: 30, train_samples: 0}
  - name: mountain car
    task: foresee_bench.classics:mountain_car
    algo_config: {horizon: 40, train_samples: 0}
  - name: reactor
    task: foresee_bench.classics:reactor
    algo_config: {horizon: 15, train_samples: 0}
  - name: car
    task: foresee_bench.classics:car
    algo_config: {horizon: 15, train_samples: 0}
  - name: cart-pole
    task: foresee_bench.classics:cart_pole
    algo_config: {horizon: 30, train_samples: 0}
  - name: arm
    task: foresee_bench.classics:arm
    algo_config: {horizon: 15, train_samples: 0}

title: A polymerisation batch with two unknown constants
algorithms:
  - foresee
  - {name: do-mpc, algo: foresee_bench.outside.multi_stage:MultiStage, needs: [do_mpc]}
scenarios:
  - name: nominal
    task: foresee_bench.classics:batch
    algo_config: &settings {horizon: 20, train_samples: 0}
  - name: hot and fast
    task: foresee_bench.classics:batch
    task_config: {heat: 1.25, rate: 1.2}
    algo_config: *settings
  - name: cool and slow
    task: foresee_bench.classics:batch
    task_config: {heat: 0.75, rate: 0.8}
    algo_config: *settings
  - name: hot and slow
    task: foresee_bench.classics:batch
    task_config: {heat: 1.2, rate: 0.75}
    algo_config: *settings
  - name: cool and fast
    task: foresee_bench.classics:batch
    task_config: {heat: 0.8, rate: 1.25}
    algo_config: *settings

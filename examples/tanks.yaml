algorithms: [foresee, cautious_mpc, nominal_mpc]
seeds: 3
scenarios:
  - {task: "tanks:make", task_config: {steps: 40}}

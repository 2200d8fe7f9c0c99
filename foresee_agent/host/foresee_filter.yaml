# The defaults that the host's ConfigFactory starts from. docs/safety-filter.md lists every key.
horizon: 10
braking_steps: null  # null: as many as the system needs to stop
risk: 0.025
train_samples: 150
prior_info: null
prior_param_coeff: 1
additional_constraints: null

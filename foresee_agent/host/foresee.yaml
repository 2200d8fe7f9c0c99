# The defaults that the host's ConfigFactory starts from. docs/config.md lists every key.
horizon: 10
q_mpc: null  # null: the env's own weights
r_mpc: null
risk: 0.025
policy: default
train_samples: 150
prior_info: null
prior_param_coeff: 1
additional_constraints: null

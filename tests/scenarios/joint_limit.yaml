# Goes over the wall study. The env checks this row on the state after the step and the input before it.
task_config:
  constraints:
    - constraint_form: default_constraint
      constrained_variable: input
      upper_bounds: [0.2, 0.2]
    - constraint_form: linear_constraint
      constrained_variable: input_and_state
      A: [[0, 0, 0, 1, 0, 0, 2, 2]]
      b: [1.3]

# The systems of the paper's experiments: the part of `prediction` that `paper` has time for.
studies:
  prediction: {variants: [gaussian, gamma], other_a: []}

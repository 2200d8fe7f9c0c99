"""Sizes far above real use, beyond which a request is refused before it eats the machine."""

HORIZON = 1_000
PREDICTION_STEPS = 100_000
TRAINING_POINTS = 20_000
LOG_ROWS = 2_000_000
LOG_BYTES = 300_000_000
GP_BASIS = 3_000  # inducing points, or all points of an exact GP
HIDDEN_STATES = 40
EPISODES = 100_000
EPISODE_STEPS = 1_000_000
PHYSICS_RATE = 100_000
SUBSTEPS = 10_000
ITERATIONS = 10_000
SIGMA_POINT_NUMBERS = 50_000_000  # 400 MB of float64
FILE_BYTES = 1_000_000
YAML_VALUES = 200_000  # after aliases are expanded
YAML_DEPTH = 50
DELAY = 1_000

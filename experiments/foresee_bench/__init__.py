"""The `foresee` command: one runner, the baselines, the studies and their report."""

"""The tuner of the `planned` policy: one pure function, `step.step`, over arrays of fixed size."""

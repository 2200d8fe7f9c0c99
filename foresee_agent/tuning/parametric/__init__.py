"""The tuners of a policy that has parameters of its own: the SQP in `sqp.step`, and the paper's rule."""

"""Models of the next state: CasADi priors in JAX, and the GP residual."""

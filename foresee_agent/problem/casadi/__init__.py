"""The two converters, from CasADi to JAX and back."""

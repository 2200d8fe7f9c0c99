"""From a JAX function to C text.

`reading` turns its jaxpr into a `graph` of array operations, `fusion` chooses which arrays are
stored, `kernels` writes the loops that fill them, and `writer` the function that calls those.
"""

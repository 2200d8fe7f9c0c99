"""Running a pure function: precision, compiling, and the caches."""

"""A shield as C source, built from the headers that the compiled kernels use."""

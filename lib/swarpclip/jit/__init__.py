"""The compiler, cache and vector operations that kernels are written with."""

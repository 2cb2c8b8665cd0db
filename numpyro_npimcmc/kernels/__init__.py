"""The public kernels: arguments in, a move out."""

"""Our kernels beside the tools that users would pick instead."""

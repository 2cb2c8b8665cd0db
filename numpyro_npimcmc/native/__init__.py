"""Compiles a small subset of Python to machine code through LLVM, in milliseconds.

The subset has ``int``, ``float``, ``bool`` and the types in ``records``; assignments, ``if``,
``while`` and ``for``; and calls to other such functions, to ``math`` and to ``primitives``.
It never allocates, checks no bounds, and gives infinity or NaN where Python would raise. A variable
keeps the type of its first value.

The same source still runs as Python, with bounds checks and a debugger.
"""

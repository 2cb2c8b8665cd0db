"""The machine tier: a block, guards included, as one function that moves call without Python.

``driver`` orders its nodes, and writes straight code for them through ``writer``. It leaves arrays
to ``loops`` and ``instructions``. Loops and ``routines`` take their sizes as arguments, so that
blocks share them. ``elements`` has the arithmetic. Integers and booleans are stored as doubles.
"""

"""The machine tier: a whole path, guards included, as one function that moves call without Python.

``driver`` writes straight code for the path. It leaves arrays to ``loops`` and ``routines``, which
take their sizes as arguments, so that paths share them. ``elements`` has the arithmetic. Integers
and booleans are stored as doubles.
"""

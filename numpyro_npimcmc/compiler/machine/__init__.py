"""The machine tier: a stretch, guards included, as one function that moves call without Python.

``driver`` writes straight code for it. It leaves arrays to ``loops`` and ``routines``, which
take their sizes as arguments, so that stretches share them. ``elements`` has the arithmetic.
Integers and booleans are stored as doubles.
"""

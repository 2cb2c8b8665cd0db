"""From a graph of nodes to one function in machine code, which moves call without Python.

``driver`` orders the nodes, and writes straight code for them through ``writer``. It leaves arrays
to ``loops`` and ``instructions``, which take their sizes as arguments. ``layout`` places the arrays
in memory, and ``elements`` has the arithmetic. Integers and booleans are stored as doubles.

Two caches spare work. ``caching`` skips a part whose inputs are those of the last call. ``memo``
keeps the results of the ``components`` of a sum by their arguments, and ``remembering`` writes the
code that uses it.
"""

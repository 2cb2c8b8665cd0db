"""A tracing compiler for functions whose control flow depends on their input.

``recorder`` runs the function once and writes a ``tape`` of ``operation`` calls and guards.
A ``recording`` is cut into pieces at its joins, and ``flow`` adds them to the graph that ``walk``
defines. Pieces that differ only in constants share a ``form``. Its ``program`` runs the tape call
by call, and then as one ``graph`` through ``machine`` or ``xla``, once ``cost`` says that it pays.

Only ``recorder``, ``traced`` and ``rehoming`` use JAX's tracer interface. ``translate`` and
``rules`` read jaxprs.
"""

"""Records real runs of a model, and translates what they do from JAX into the ``ir``.

``recorder`` runs the model once and writes a ``tape`` of guards and calls. Each call is of an
``operation``: a ``function`` at some sizes, which ``lookup`` finds or has JAX trace. A
``recording`` is cut into pieces at its ``joins``.

Only ``recorder``, ``traced`` and ``rehoming`` use JAX's tracer interface. ``translate`` and the
rules read jaxprs.
"""

"""Records real runs of a model, and translates what they do from JAX into the ``ir``.

``recorder`` runs the model once and writes a ``tape`` of guards and calls of an ``operation``. A
``recording`` is cut into pieces at its ``joins``.

Only ``recorder``, ``traced`` and ``rehoming`` use JAX's tracer interface. ``translate`` and the
rules read jaxprs.
"""

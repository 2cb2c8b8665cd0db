"""A tracing compiler for functions whose control flow depends on their input.

``recorder`` runs the function once and writes a ``tape`` of ``operation`` calls and guards.
``tree`` keeps one tape per control-flow path. ``program`` runs a tape: first call by call, then as
one ``graph`` turned into ``python`` source, and through ``xla`` once that repays the compile time.

Only ``recorder`` and ``rehoming`` use JAX's tracer interface. ``translate`` and ``rules`` read
jaxprs.
"""

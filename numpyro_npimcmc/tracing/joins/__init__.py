"""Lets the paths of a model join again, so that it costs as much as its text and not as its paths.

Two runs may share what follows a site if all that Python still holds is the same in both, apart
from traced values, which go into registers. This is lazy basic block versioning (Chevalier-Boisvert
and Feeley, 2015).

``source`` finds the text of a function, and ``rewriting`` makes a copy that shows its variables and
sends its calls through ``calls``. Before a site that a branch follows, ``joiner`` has ``state`` and
``numbers`` describe all that is live. Where two descriptions differ, ``lessons`` notes the place:
from then on a number there is ``hosted`` on the tape, a dict becomes ``entries``, and anything else
is ``hidden`` until it is looked at.

``generators`` and ``tables`` let a description see into generators and pandas' objects. With
``loops`` and ``counting``, the turns of a long loop share one recording, and with ``stacks``, lists
of all lengths share their code.

Whatever is not understood runs as it was written, and nothing joins while it does.
"""

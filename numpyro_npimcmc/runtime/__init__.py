"""A model as a graph of ``blocks``, the ``walker`` that evaluates it, and the blocks' code.

A *block* is the recording of a run from one *join* to the next. Its guards lead, through *forks*,
to the other blocks that begin at the same join. What is live at a join lies in *registers*. A
model without joins has one block for each path. No run passes a join twice.
"""

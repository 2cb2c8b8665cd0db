"""The compiled form of a model, and how machine code walks it.

A *stretch* is the recording of a run from one *join* to the next. Its guards lead, through *forks*,
to the other stretches that begin at the same join. What is live at a join lies in *registers*. A
model without joins has one stretch for each path. No run passes a join twice.
"""

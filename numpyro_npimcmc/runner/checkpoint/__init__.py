"""Saves a run as it goes, so that the same script can resume it and make the same draws.

A chain is stored at two levels. The *stable* level is plain data that later releases can read: the
kept draws and the latest snapshot. The *exact* level adds all else that the next draws depend on,
and only the code that wrote it can read it.

- ``folder`` finds the run that a call of `MCMC` resumes, or refuses the call.
- ``files`` keeps a chain's two files whole, whenever the process dies.
- ``draws`` is the stable level, and checks it against the model.
- ``journal`` is the exact level for the target, whose recordings have to be made again.
- ``image`` is the exact level for the moves and their warm-up.
- ``saving`` is the chain that puts these together.
"""

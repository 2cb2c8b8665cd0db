"""Lets NumPyro's `MCMC`, which compiles a loop over arrays of fixed shape, drive our moves.

The moves run on the host behind a callback, and leave a snapshot of each state in an `archive`.
The compiled loop carries only handles to snapshots. When `MCMC` has collected them, the pytrees of
`state` turn them into named arrays.
"""

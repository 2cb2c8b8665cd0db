"""Metropolis moves for what trajectories cross badly or not at all.

``proposal`` has the interface of a kind of jump, ``kinds`` has one file for each kind, and
``sweep`` runs them at the rates of a ``Plan``. A jump's *subject* is the coordinate that it is
tried on, or that coordinate's site group. Some kinds, such as a renewal, have none.
"""

"""Moves built from users' functions on vectors.

As in the paper, a trace is the vector of its coordinates in the order in which the model reads
them.
"""

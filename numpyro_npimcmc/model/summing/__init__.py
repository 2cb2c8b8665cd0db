"""Sums the independent elements of discrete sites out of the weight, and draws them back.

``conditional`` does the arithmetic for one site, and ``generic`` lets all sizes share it. ``tapes``
rewrites the tape of a path with it, and ``target`` offers the rewritten paths to the moves.
"""

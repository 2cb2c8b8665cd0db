"""What warm-up learns and tunes. Adaptation ends with warm-up, so none of it affects exactness.

``tuner`` adapts the trajectories and ``planner`` the jumps. The other modules serve those two,
except ``restarts``, which searches for better modes.
"""

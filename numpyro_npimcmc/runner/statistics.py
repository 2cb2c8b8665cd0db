"""The names of what the state reports about each transition, in the order of its two arrays."""

INTEGERS = ("i", "dimension", "diverging", "num_steps", "chance", "overruns")
REALS = ("potential_energy", "accept_prob", "mean_accept_prob", "step_size", "energy")

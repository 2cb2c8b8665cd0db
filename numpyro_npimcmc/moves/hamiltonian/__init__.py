"""Hamiltonian trajectories: the integrator, its metric, and the move that runs them."""

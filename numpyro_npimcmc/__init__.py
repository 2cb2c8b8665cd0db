"""Nonparametric involutive MCMC for NumPyro models whose number of sites is random."""

from numpyro_npimcmc.kernels.hamiltonian import NPHMC

__all__ = ["NPHMC"]

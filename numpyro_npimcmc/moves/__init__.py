"""Nonparametric involutive MCMC over coordinates. Nothing here knows NumPyro."""

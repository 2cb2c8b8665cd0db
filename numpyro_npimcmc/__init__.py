"""Nonparametric involutive MCMC for NumPyro models whose number of sites is random."""

from numpyro_npimcmc.kernels.custom import NPiMCMC
from numpyro_npimcmc.kernels.hamiltonian import NPDHMC, NPHMC
from numpyro_npimcmc.kernels.metropolis import NPMH
from numpyro_npimcmc.moves.core import InSequence
from numpyro_npimcmc.moves.hamiltonian import Hamiltonian
from numpyro_npimcmc.moves.jumps import Jumps
from numpyro_npimcmc.toolkit.maps import Map
from numpyro_npimcmc.toolkit.metropolis import Metropolis
from numpyro_npimcmc.toolkit.mixture import Mixture
from numpyro_npimcmc.toolkit.moves import Directed, Involutive, Persistent

__all__ = [
    "NPDHMC",
    "NPHMC",
    "NPMH",
    "Directed",
    "Hamiltonian",
    "InSequence",
    "Involutive",
    "Jumps",
    "Map",
    "Metropolis",
    "Mixture",
    "NPiMCMC",
    "Persistent",
]

for _name in __all__:  # pickles then name the public place, which stays when files move
    globals()[_name].__module__ = __name__

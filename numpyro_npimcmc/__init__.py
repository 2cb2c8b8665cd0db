"""Nonparametric involutive MCMC for NumPyro models whose number of sites is random."""

from numpyro_npimcmc.alerts import (
    CheckpointWarning,
    CompilerWarning,
    DivergenceWarning,
    HealthWarning,
    MixingWarning,
    ModelWarning,
    NaNWarning,
    SamplerWarning,
    SlowModelWarning,
    StuckSiteWarning,
    TrajectoryCapWarning,
    VersionWarning,
)
from numpyro_npimcmc.errors import CheckpointError, ModelError, MoveError, RunTooLong
from numpyro_npimcmc.kernels.custom import NPiMCMC
from numpyro_npimcmc.kernels.hamiltonian import NPDHMC, NPHMC
from numpyro_npimcmc.kernels.metropolis import NPMH
from numpyro_npimcmc.model.bad_data import BadData
from numpyro_npimcmc.moves.core import InSequence
from numpyro_npimcmc.moves.custom.maps import Map
from numpyro_npimcmc.moves.custom.metropolis import Metropolis
from numpyro_npimcmc.moves.custom.mixture import Mixture
from numpyro_npimcmc.moves.custom.moves import Directed, Involutive, Persistent
from numpyro_npimcmc.moves.hamiltonian.move import Hamiltonian
from numpyro_npimcmc.moves.jumps.move import Jumps
from numpyro_npimcmc.posterior.checkpoint import read_checkpoint
from numpyro_npimcmc.posterior.draws import get_draws
from numpyro_npimcmc.posterior.evidence import log_evidence
from numpyro_npimcmc.posterior.export import to_arviz
from numpyro_npimcmc.posterior.plots import plot_dimension, plot_site
from numpyro_npimcmc.posterior.predictive import Predictive, log_likelihood
from numpyro_npimcmc.posterior.report import print_summary
from numpyro_npimcmc.posterior.stored import MissingSite
from numpyro_npimcmc.posterior.summary import summary
from numpyro_npimcmc.runner.workers import processes

__version__ = "0.1.0"

__all__ = [
    "NPDHMC",
    "NPHMC",
    "NPMH",
    "BadData",
    "CheckpointError",
    "CheckpointWarning",
    "CompilerWarning",
    "Directed",
    "DivergenceWarning",
    "Hamiltonian",
    "HealthWarning",
    "InSequence",
    "Involutive",
    "Jumps",
    "Map",
    "Metropolis",
    "MissingSite",
    "MixingWarning",
    "Mixture",
    "ModelError",
    "ModelWarning",
    "MoveError",
    "NPiMCMC",
    "NaNWarning",
    "Persistent",
    "Predictive",
    "RunTooLong",
    "SamplerWarning",
    "SlowModelWarning",
    "StuckSiteWarning",
    "TrajectoryCapWarning",
    "VersionWarning",
    "get_draws",
    "log_evidence",
    "log_likelihood",
    "plot_dimension",
    "plot_site",
    "print_summary",
    "processes",
    "read_checkpoint",
    "summary",
    "to_arviz",
]

for _name in __all__:  # pickles then name the public place, which stays when files move
    globals()[_name].__module__ = __name__

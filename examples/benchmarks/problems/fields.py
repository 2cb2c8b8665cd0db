"""A Voronoi partition, and a latent count in every row."""

import functools

import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, plate, sample
from scipy import special, stats

from examples import voronoi as cells
from examples.benchmarks.problems.common import birth_death, case, chains, log_gain_of_groups

STATIONS, FIELD, TRUE_NUCLEI, _ = cells.make_data()


def collapsed_cells(steps: int = 500000) -> np.ndarray:
    def log_evidence(nuclei: np.ndarray) -> float:
        cell = ((nuclei**2).sum(1) - 2 * STATIONS @ nuclei.T).argmin(1)
        return log_gain_of_groups(np.bincount(cell), np.bincount(cell, FIELD), 1.0, 0.5).sum()

    return chains(functools.partial(birth_death, log_evidence, TRUE_NUCLEI, 30.0, steps, 3e-2))


@case(collapsed_cells, cells.REFERENCE, cells.ERROR)
def voronoi() -> None:
    """500 stations in 30 cells; q is the number of cells.

    The reference is reversible jump with the values integrated out.
    """
    deterministic("q", cells.model(STATIONS, FIELD))


def survey_data() -> np.ndarray:
    rng = np.random.default_rng(10)
    return rng.binomial(rng.poisson(2.0, (500, 1)), 0.5, (500, 3))


SURVEY = survey_data()


def integrate_abundance() -> float:
    rate, chance, n = np.linspace(1, 4, 301), np.linspace(0.2, 0.8, 301), np.arange(40)
    rows, repeats = np.unique(SURVEY, axis=0, return_counts=True)
    seen = stats.binom.pmf(rows[:, None], n[:, None], chance[:, None, None, None]).prod(-1)
    logs = np.einsum("prl,r->pl", np.log(seen @ stats.poisson.pmf(n[:, None], rate)), repeats)
    return special.softmax(logs + stats.gamma.logpdf(rate, 2.0)).sum(0) @ rate


@case(integrate_abundance, 2.08866)
def abundance() -> None:
    """Royle's N-mixture on 500 plots; q is the mean number of animals. Exact, by quadrature."""
    rate, chance = sample("rate", dist.Gamma(2.0, 1.0)), sample("chance", dist.Uniform(0, 1))
    with plate("plots", len(SURVEY), dim=-2):
        animals = sample("animals", dist.Poisson(rate))
        with plate("visits", 3):
            sample("y", dist.Binomial(animals, chance), obs=SURVEY)
    deterministic("q", rate)

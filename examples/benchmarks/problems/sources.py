"""Sinusoids and pulses in noise."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample

from examples import sinusoids as tones
from examples import spectrum as lines
from examples.benchmarks.problems.common import case, collapsed
from examples.benchmarks.problems.flashes import FLASHES, TICKS, TRUE_PULSES, bumps, log_likelihood


def waves(rows: np.ndarray) -> np.ndarray:
    angles = np.pi * TICKS[:, None] * rows[:, 0]
    return np.hstack([np.cos(angles), np.sin(angles)])


TONES, LINES = tones.make_data(), lines.make_data()


@case(
    collapsed(waves, TONES, 2.0, 1.0, tones.FREQUENCIES[:, None], 4.0, 50_000, 1e-4),
    tones.REFERENCE,
    tones.ERROR,
)
def sinusoids() -> None:
    """Five sinusoids in 500 points; q is their number.

    The reference is reversible jump with the amplitudes integrated out, started at the truth.
    """
    deterministic("q", tones.model(TONES))


@case(
    collapsed(lines.profiles, LINES, 5.0, 1.0, lines.LINES, 3.0, 100_000, 3e-3),
    lines.REFERENCE,
    lines.ERROR,
)
def spectrum() -> None:
    """Four Voigt lines from SciPy; q is their number. The reference is as for `sinusoids`."""
    deterministic("q", lines.model(LINES))


@case(collapsed(bumps, FLASHES, 5.0, 1.0, TRUE_PULSES, 4.0, 200_000, 3e-3), 6.77053, 0.04)
def pulses() -> None:
    """Six Gaussian pulses in 500 points; q is their number. The reference is as for `sinusoids`."""
    k, signal = sample("k", dist.Poisson(4.0)), jnp.zeros(500)
    for i in range(k):
        centre = sample(f"centre_{i}", dist.Uniform(0, 500))
        width = sample(f"width_{i}", dist.Uniform(2, 10))
        height = sample(f"height_{i}", dist.Normal(0, 5))
        signal += height * jnp.exp(-0.5 * ((TICKS - centre) / width) ** 2)
    sample("y", dist.Normal(signal, 1), obs=FLASHES)
    deterministic("q", k)


@case(collapsed(bumps, FLASHES, 5.0, 1.0, TRUE_PULSES, 4.0, 200_000, 3e-3), 6.77053, 0.04)
def pulses_in_numpy() -> None:
    """The posterior of `pulses`, through a forward model written in NumPy."""
    k = sample("k", dist.Poisson(4.0))
    rows = sample("rows", dist.Uniform(0, 1).expand([k, 2]))
    heights = sample("heights", dist.Normal(0, 5).expand([k]))
    factor("y", log_likelihood(np.asarray(rows, float), np.asarray(heights, float)))
    deterministic("q", k)

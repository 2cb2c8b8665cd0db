"""Running chains, and comparing them with known values within their Monte Carlo error."""

import math
import os
import random
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from numpyro_npimcmc import CompilerWarning
from numpyro_npimcmc.model import make_target
from numpyro_npimcmc.target import Supply

ROOT = Path(__file__).parent.parent
MAX_Z = 4.5
MIN_ESS = 200


class Biased(AssertionError):
    """A mean is further from the truth than chance explains."""


def mostly_slow(cases):
    """Every third case is a quick test, and the others are slow ones."""
    return [pytest.param(c, marks=[pytest.mark.slow] if i % 3 else []) for i, c in enumerate(cases)]


def seeds(quick, slow):
    """The first few seeds are quick tests, and the others are slow ones."""
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, slow))]


def mostly_exhaustive(cases):
    """For a slow test: CI runs the first case, and only `make test-slow` runs the others."""
    first, *others = cases
    return [first, *(pytest.param(case, marks=pytest.mark.exhaustive) for case in others)]


def run(kernel, *args, num_warmup=500, num_samples=2000, seed=0, extra_fields=(), **options):
    mcmc = MCMC(
        kernel, num_warmup=num_warmup, num_samples=num_samples, progress_bar=False, **options
    )
    mcmc.run(jax.random.key(seed), *args, extra_fields=extra_fields)
    return mcmc


def standard_error(draws):
    draws = np.asarray(draws, float)
    assert draws.std() > 0, "the chain never moved"
    ess = min(effective_sample_size(draws[None]), len(draws))
    assert ess >= MIN_ESS, f"only {ess:.0f} effective draws"
    return draws.std() / math.sqrt(ess)


def assert_mean(draws, exact, slack=0.0):
    mean = np.mean(np.asarray(draws, float))
    z = (mean - exact) / math.hypot(standard_error(draws), slack)
    if not abs(z) < MAX_Z:
        raise Biased(f"mean {mean:.4f}, exact {exact:.4f}, z {z:+.1f}")


def assert_case(case, kernel, **options):
    assert_mean(run(kernel, **options).get_samples()["q"], case.exact, case.slack)


def assert_same_draws(a, b):
    assert a.keys() == b.keys()
    for name in a:
        np.testing.assert_array_equal(a[name], b[name], err_msg=name)


def target_of(model, jit=True):
    def warn(warning):
        assert not isinstance(warning, CompilerWarning), warning

    return make_target(model, jit, warn)


def stock(seed):
    """Coordinates that depend on the seed and the address, not on the order of reading."""
    return Supply(lambda address: random.Random(f"{seed} {address}").gauss())


def run_script(source, *args, timeout=240, **environment):
    """Runs Python in a fresh process, as a user would: NumPyro hides its progress bar under CI."""
    hidden = ("CI", "PYTEST_XDIST_WORKER")
    environment = {k: v for k, v in os.environ.items() if k not in hidden} | environment
    command = [sys.executable, *(["-c", source] if isinstance(source, str) else [source]), *args]
    result = subprocess.run(
        command, env=environment, cwd=ROOT, timeout=timeout, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout

"""The weight is NumPyro's own density, for any distribution, wrapper and parameters.

Nothing of ours serves as the reference. NumPyro computes it in 64 bits, and the volume that a value
has in coordinates is measured from outside: by differences, or by the edges at which it changes.
"""

import contextlib
import copy
import inspect
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.distributions import biject_to, constraints, transforms
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_npimcmc.model import continuous
from numpyro_npimcmc.target import address
from tests.checks import seeds, stock, target_of
from tests.model.catalogue import ARGUMENTS, REFUSED, make

pytestmark = pytest.mark.filterwarnings("ignore:Out-of-support", "ignore:Explicitly requested")

STEP = 1e-5
# These have more coordinates than dimensions. `test_distributions.py` weighs their draws instead.
REDUNDANT = {"Dirichlet", "ProjectedNormal"}
# In 32 bits these call on JAX for a transform or a special function, whose error swamps the test.
ONLY_64_BITS = {"BetaBinomial", "BetaNegativeBinomial", "CirculantNormal", "GaussianCopula"}
COSTLY = {"TwoSidedTruncatedGamma"}


def single(x):
    return np.asarray(x, np.float32).astype(float)[()]


def varied(name, rng):
    """A function from a latent number to the distribution, with one unusual parameter."""
    arguments = (ARGUMENTS | REFUSED)[name]
    if callable(arguments):
        return lambda latent: make(name)
    cls = getattr(dist, name)
    arguments = [single(a) if getattr(a, "dtype", None) == np.float32 else a for a in arguments]
    kinds = list(map(cls.arg_constraints.get, inspect.signature(cls).parameters))
    size, changes = single(10 ** rng.uniform(-1.5, 2.5)), {}
    for i, (old, kind) in enumerate(zip(arguments, kinds, strict=False)):
        if kind is constraints.positive:
            changes[i] = lambda latent, old=old: single(old * size) * jnp.exp(0.2 * latent)
        elif kind is constraints.real:
            changes[i] = lambda latent, old=old: single(old + 0.1 * size) + latent
        elif kind is constraints.unit_interval:
            chance = single(special.expit(3 * math.log(size) - 3))
            changes[i] = lambda latent, chance=chance: chance ** jnp.exp(0.2 * latent)
        elif kind is constraints.nonnegative_integer and np.ndim(old) == 0:
            changes[i] = lambda latent, old=old: old + int(size**2)
    chosen = rng.choice(list(changes)) if changes else None
    return lambda latent: cls(  # JAX remembers an array's type from the other precision
        *(changes[i](latent) if i == chosen else copy.copy(old) for i, old in enumerate(arguments))
    )


def subclassed(fn, **attributes):
    own = object.__new__(type("Own", (type(fn),), attributes))
    vars(own).update(vars(fn))
    return own


def narrowed(fn):
    low = getattr(fn.support, "lower_bound", -1)
    if fn.support.is_discrete:
        return subclassed(fn, support=constraints.integer_interval(low + 1, low + 3))
    return subclassed(fn, support=constraints.interval(low + 0.25, low + 0.75))


def mixed(fn):
    other = dist.Poisson(2.0) if fn.support.is_discrete else dist.Uniform(0.5, 1.5)
    whole = constraints.integer_greater_than(-2) if fn.support.is_discrete else constraints.real
    return dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), [fn, other], support=whole)


def is_scalar(fn):
    return fn.event_dim == 0


def is_smooth(fn):
    return not fn.support.is_discrete


def is_transformable(fn):
    """NumPyro loses the density of a folded distribution that is transformed further."""
    return is_scalar(fn) and is_smooth(fn) and not isinstance(fn, dist.FoldedDistribution)


WRAPPERS = {  # each with the distributions that it takes
    "none": (lambda fn: fn, bool),
    "expand": (lambda fn: fn.expand_by((2,)).to_event(1), bool),
    "mask": (lambda fn: fn.mask(np.ones(fn.batch_shape, bool)), bool),
    "subclass": (subclassed, is_scalar),
    "narrowed": (narrowed, is_scalar),
    "mixture": (mixed, lambda fn: is_scalar(fn) and hasattr(type(fn).log_prob, "__wrapped__")),
    "affine": (
        lambda fn: dist.TransformedDistribution(fn, transforms.AffineTransform(1.0, -2.0)),
        is_transformable,
    ),
    "square": (
        lambda fn: dist.TransformedDistribution(fn, transforms.PowerTransform(2.0)),
        is_transformable,
    ),
    "folded": (dist.FoldedDistribution, lambda fn: fn.support is constraints.real),
    "inflated": (
        lambda fn: dist.ZeroInflatedDistribution(fn, gate=0.25),
        lambda fn: is_scalar(fn) and not is_smooth(fn),
    ),
}


class Case:
    def __init__(self, name, seed):
        rng = random.Random(f"{name} {seed}")
        self.bits, self.validates = rng.choice([32, 64]), rng.random() < 0.5
        self.latent, self.rows = rng.random() < 0.5, rng.random() < 0.3
        self.scale, self.make = rng.choice([1.0, 1.0, 0.5]), varied(name, rng)
        self.bits, self.wrappers = 64 if name in ONLY_64_BITS else self.bits, []
        for _ in range(2):
            fn = self.distribution(0.0)
            self.wrappers.append(rng.choice([k for k, (_, takes) in WRAPPERS.items() if takes(fn)]))
            if self.wrappers[-1] in ("expand", "mask"):
                break

    def distribution(self, latent):
        fn = self.make(latent)
        for wrapper in self.wrappers:
            fn = WRAPPERS[wrapper][0](fn)
        return fn

    def model(self, obs=None):
        fn = self.distribution(sample("latent", dist.Normal()) if self.latent else 0.0)
        rows = plate("rows", 2, dim=-1 - len(fn.batch_shape))
        scale = handlers.scale(scale=self.scale) if self.scale != 1 else contextlib.nullcontext()
        with rows if self.rows else contextlib.nullcontext(), scale:
            sample("x", fn, obs=obs)

    @contextlib.contextmanager
    def settings(self):
        with jax.enable_x64(self.bits == 64), numpyro.validation_enabled(self.validates):
            yield

    def reference(self, latents, values, bits=64):
        """For each value, NumPyro's log density, and unconstrained values with their Jacobian."""

        def one(latent, value):
            total, trace = log_density(self.model, (), {}, {"latent": latent, "x": value})
            support = trace["x"]["fn"].support
            if support.is_discrete or is_taken_as_it_is(support):
                return jnp.where(jnp.all(support(value)), total, -jnp.inf), value, 0.0
            free = biject_to(support).inv(value)
            return total, free, biject_to(support).log_abs_det_jacobian(free, value).sum()

        with jax.enable_x64(bits == 64), numpyro.validation_enabled(True):
            return map(np.asarray, jax.jit(jax.vmap(one))(np.array(latents), np.array(values)))

    def __repr__(self):
        return repr(vars(self))


def is_taken_as_it_is(support):
    support = getattr(support, "base_constraint", support)
    return support.event_dim == 0 or support is constraints.sphere


def value_at(target, x):
    path, row = target.evaluate("values", x)
    site = path.sites[-1]
    values = np.reshape(row[len(row) - math.prod(site.shape) :], site.shape)
    return values.astype(int if site.dtype.kind == "i" else float)


def cell_masses(target, x, path):
    """Each cell's log mass, once its edges are seen to be where the value changes."""
    edges, integers = np.reshape(target.intervals(x), (-1, 4)), target.integers(x)
    for i, (key, (_, low, high, _)) in enumerate(zip(path.discrete, edges, strict=True)):
        margin = 1e-3 * min(high - low, 1e-2)
        for z, same in [
            (low - margin, 0),
            (low + margin, 1),
            (high - margin, 1),
            (high + margin, 0),
        ]:
            if math.isfinite(z):
                moved = target.evaluate("integers", x | {key: z})[1][i]
                assert (moved == integers[i]) == same
    low, high = edges[:, 1], edges[:, 2]
    return np.log(
        np.where(
            low > 0,
            special.ndtr(-low) - special.ndtr(-high),
            special.ndtr(high) - special.ndtr(low),
        )
    )


def assert_latent_density(case, points=6):
    with case.settings():
        target, rows, latents, values = target_of(case.model), [], [], []
        for seed in range(points):
            supply = stock(seed)
            path, (log_weight,) = target.evaluate("weight", supply)
            x, own = dict(supply), [a for a in path.addresses if a.site == "x" and not a.discrete]
            smooth = [z for a, z in x.items() if not a.discrete]
            ours = log_weight + stats.norm.logpdf(smooth).sum()
            if path.discrete and math.isfinite(ours):
                ours += cell_masses(target, x, path).sum()
            around = [x | {a: x[a] + step} for a in own for step in (-STEP, STEP)]
            values += [value_at(target, point) for point in (x, *around)]
            latents += [x.get(address("latent"), 0.0)] * (1 + len(around))
            rows.append(ours)
    results = (np.split(result, points) for result in case.reference(latents, values))
    compared = 0
    for ours, log_probs, free, log_dets in zip(rows, *results, strict=True):
        expected, free = log_probs[0] + log_dets[0], free.reshape(len(free), -1)
        if len(free) > 1 and (math.isfinite(ours) or np.isfinite(expected)):
            jacobian = (free[2::2] - free[1::2]) / (2 * STEP)
            widths = np.abs(jacobian).max(0)
            if not np.all((widths > 1e-5 * np.abs(free[0])) & (widths > 1e-30) & (widths < 1e30)):
                continue  # the value has run out of digits, though its weight has not
            expected += np.linalg.slogdet(jacobian)[1]
        if ours == -math.inf and "square" in case.wrappers:
            pass  # a square has two roots, and NumPyro counts the positive one alone
        elif not math.isfinite(ours):
            assert not np.isfinite(expected), case
        else:
            assert ours == pytest.approx(expected, abs=5e-3, rel=1e-4), case
        compared += 1
    return compared


def assert_observed_density(case):
    with case.settings():
        with numpyro.validation_enabled(True):
            fn = case.distribution(0.0)
            inside = np.asarray(fn.support.feasible_like(np.zeros(fn.shape(), np.float32)))
        inside = inside.astype(int) if fn.support.is_discrete else inside
        values = np.stack([inside, inside + 1, inside - 3]).astype(inside.dtype)
        x = {address("latent"): 0.25}
        ours = [target_of(lambda v=v: case.model(v)).evaluate("weight", x)[1][0] for v in values]
    values = values.astype(np.result_type(values, int))
    ours = np.array(ours) + case.latent * stats.norm.logpdf(0.25)
    # In 32 bits NumPyro clamps sooner. Either result will do.
    references = [next(case.reference([0.25] * 3, values, bits)) for bits in {64, case.bits}]
    agrees = np.isclose(ours, references, 1e-4, 5e-3) | np.isnan(references)
    assert agrees.any(0).all(), (case, ours, references)


@pytest.mark.parametrize("seed", seeds(1, 6))
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name in COSTLY else [])
        for name in sorted(set(ARGUMENTS) - REDUNDANT)
    ],
)
def test_a_latent_site_has_numpyros_density(name, seed):
    case = Case(name, seed)
    assert assert_latent_density(case) or assert_latent_density(case, points=60), case


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", sorted(ARGUMENTS))
def test_an_observed_site_has_numpyros_density(name, seed):
    assert_observed_density(Case(name, seed))


def test_it_notices_a_shortcut_that_a_subclass_inherits(monkeypatch):
    case = Case("Normal", 0)
    case.wrappers = ["narrowed"]
    assert assert_latent_density(case)
    monkeypatch.setattr(continuous, "transport", lambda fn: continuous._TRANSPORTS[dist.Normal])
    with pytest.raises(AssertionError):
        assert_latent_density(case)

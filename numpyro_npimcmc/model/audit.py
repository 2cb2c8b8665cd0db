"""Checks the weight at one point against the `support` and `log_prob` of each site."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from numpyro_npimcmc._support.special import normal_logpdf
from numpyro_npimcmc._support.traceable import Static
from numpyro_npimcmc.alerts import ModelWarning, Warn
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import discrete, noise, parts, sites
from numpyro_npimcmc.model.eager import Eager
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.target import Coordinates, site_group_name, zero_extended

SITES_PER_SITE_GROUP = 2
STEP = 2.0**-17  # of a finite difference
TOLERANCE = 1e-3  # in the log weight, for each element
SITES_TO_REPEAT = 60


def audit(target: ReplayTarget, x: Coordinates) -> None:
    """Raises an error if the weight at ``x`` is wrong, or differs from run to run."""
    x = zero_extended(x)
    run = target.execute(x, functools.partial(_Audit, target.warn))
    more = 0 if target.was_audited else min(SITES_TO_REPEAT // run.backend.meter.sites, 10)
    repeat = functools.partial(target.execute, x, target.make_run_to_compare)
    noise.check_repeatable(repeat, 1 + more, run)
    target.was_audited = True


class _Audit(Run):
    """Checks the terms of latent sites. That of an observation is its `log_prob` by definition."""

    def __init__(self, warn: Warn, *args: Any) -> None:
        super().__init__(*args)
        self._warn, self._checked, self.is_only_compared = warn, dict[Any, int](), True

    def observe(self, name: str, wrapped: Any, value: Any, scale: Any) -> None:
        self._look_for_lost_mass(name, wrapped)
        super().observe(name, wrapped, value, scale)

    def draw_from(self, msg: Any, fn: Any, shape: tuple[int, ...], call: Any) -> Any:
        if sites.relabelled(fn) is not None:
            return super().draw_from(msg, fn, shape, call)
        self._z: Any = None
        value = super().draw_from(msg, fn, shape, call)
        term = self.terms[-1]
        kind = site_group_name(msg["name"]), type(fn)
        self._checked[kind] = self._checked.get(kind, 0) + 1
        if (
            self._z is not None
            and self._checked[kind] <= SITES_PER_SITE_GROUP
            and parts.has_density(fn)
        ):
            self._look_for_lost_mass(msg["name"], fn)
            log_prob = call(sites.observe, fn, value, Static(shape), None, None)
            self._compare(msg["name"], fn, value, self._peek(term), self._peek(log_prob), call)
        return value

    def read_site(self, msg: Any, fn: Any, shape: tuple[int, ...]) -> Any:
        self._z = super().read_site(msg, fn, shape)
        return self._z

    def _peek(self, x: Any) -> Any:
        return np.asarray(self.backend.peek(x), float)

    @np.errstate(all="ignore")
    def _compare(self, name: str, fn: Any, value: Any, term: Any, log_prob: Any, call: Any) -> None:
        if fn.support.is_discrete:
            low, high = np.moveaxis(self._peek(call(discrete.edges, fn, value))[..., 1:3], -1, 0)
            log_volume = -_log_mass(low, high)
        else:
            log_volume = self._log_slope(fn, self._peek(value), call)
        if log_volume is None or not np.isfinite(log_volume).all():
            return
        expected = log_prob + np.sum(log_volume)
        tolerance = TOLERANCE * np.size(log_volume) + 1e-5 * abs(log_prob)
        if isinstance(self.backend, Eager):  # in 32 bits, `log_prob` may have no digits left
            tolerance = math.inf
        if expected == -math.inf or abs(term - expected) > tolerance:
            found = "outside its support" if expected == -math.inf else f"{expected:.4f}"
            raise ModelError(
                f"At site {name!r} the sampler's log weight is {term:.4f}, but by the site's own "
                f"{type(fn).__name__} the value is {found}. The draws would be wrong. If the "
                "distribution or its class was changed after it was made, write a subclass "
                "instead. Otherwise please report this model."
            )

    def _log_slope(self, fn: Any, value: Any, call: Any) -> Any:
        """The log of the transport's slope, divided by the standard normal density.

        The slope is found by finite differences. None if those are not accurate enough.
        """
        z = self._peek(self._z)
        if fn.event_dim or z.shape != value.shape:
            return None
        step = 2.0**-7 if isinstance(self.backend, Eager) else STEP
        below, above = (
            self._peek(call(sites.draw_continuous, fn, self.backend.call(jnp.add, self._z, h))[1])
            for h in (-step, step)
        )
        # Near a bound or beyond the range of floats, a value is rounded and its weight is not.
        resolution = 1e-5 if isinstance(self.backend, Eager) else 1e-11
        straight = np.abs(above + below - 2 * value) <= 0.02 * np.abs(above - below)
        resolved = (np.abs(above - below) > resolution * np.abs(value)) & straight
        if not np.all(resolved & (np.abs(value) < 1e30) & (np.abs(above - below) > 1e-30)):
            return None
        return np.log(np.abs(above - below) / (2 * step)) - normal_logpdf(z)

    def _look_for_lost_mass(self, name: str, fn: Any) -> None:
        """Warns if a mixture has mass outside the support that NumPyro declares for it."""
        while hasattr(fn, "base_dist") and not isinstance(fn, _GATED):
            fn = fn.base_dist
        if isinstance(fn, _GATED):
            reaches = [dist.constraints.integer_interval(0, 0)]
        elif isinstance(fn, dist.MixtureGeneral):
            reaches = [part.support for part in fn.component_distributions]
        else:
            return
        low, high = self._bounds(fn.support)
        for part_low, part_high in map(self._bounds, reaches):
            if np.any(part_low < low) or np.any(part_high > high):
                self._warn(
                    ModelWarning(
                        f"A part of the {type(fn).__name__} at site {name!r} reaches beyond the "
                        "support that NumPyro gives the whole, where its density is zero. To keep "
                        "that mass, use a `MixtureGeneral` with a `support` that covers all parts."
                    )
                )

    def _bounds(self, support: Any) -> tuple[Any, Any]:
        each = parts.elementwise(support)
        low, high = getattr(each, "lower_bound", -math.inf), getattr(each, "upper_bound", math.inf)
        if each is dist.constraints.boolean:
            low, high = 0, 1
        return self._peek(low), self._peek(high)

    def relabel(self, name: str, fn: Any, value: Any, call: Any) -> Any:
        first, value = len(self.terms), super().relabel(name, fn, value, call)
        if abs(sum(map(self._peek, self.terms[first:]))) > TOLERANCE:
            self._warn(
                ModelWarning(
                    f"NumPyro's density at site {name!r} has a Jacobian although the site is "
                    "discrete, so its masses do not sum to one. To avoid that, draw the base "
                    "distribution, and transform the value in the model."
                )
            )
        return value


_GATED = dist.HurdleLogits, dist.HurdleProbs, dist.ZeroInflatedLogits, dist.ZeroInflatedProbs


def _log_mass(low: Any, high: Any) -> Any:
    low, high = np.where(low > -high, [-high, -low], [low, high])
    near = special.log_ndtr(high)
    return near + np.log(-np.expm1(special.log_ndtr(low) - near))

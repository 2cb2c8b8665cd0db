"""Finds coordinates of positive weight at which a chain can start."""

import functools
import math
import random
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to
from numpyro.infer import init_to_sample, init_to_value

from numpyro_npimcmc.errors import ModelError, RunTooLong
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import Eager, ReplayTarget
from numpyro_npimcmc.target import Address, Path, Supply, site_addresses

MIN_ATTEMPTS, MAX_ATTEMPTS, MAX_SECONDS = 20, 100_000, 5.0
CANDIDATES = 8
PRIOR_ATTEMPTS = 200
"""After this many, some draws are wider than the prior, to reach constraints in its tails."""

Strategy = Callable[..., Any]


def find_start(
    target: ReplayTarget, rng: random.Random, strategy: Strategy, init_params: Mapping[str, Any]
) -> dict[Address, float]:
    """:param init_params: as in NumPyro, unconstrained values. Discrete ones stand as they are."""
    deadline, with_nan = time.monotonic() + MAX_SECONDS, None
    from_prior = strategy is init_to_sample and not init_params
    for attempt in range(MAX_ATTEMPTS):
        if attempt >= MIN_ATTEMPTS and time.monotonic() > deadline:
            break
        width = 1.0 if attempt < PRIOR_ATTEMPTS else rng.choice([1.0, 1.0, 2.0, 4.0])
        x = Supply(functools.partial(_normal, rng, width))
        unused = set[str]()
        try:
            if not from_prior:
                make_run = functools.partial(_Choosing, x, rng, strategy, init_params)
                run: Any = target.execute(functools.partial(Eager, x), make_run)
                unused = {*init_params, *_given_values(strategy)} - run.chosen
            path, log_weight = target.weight(x)
        except RunTooLong:
            if width == 1.0:
                raise
            continue
        if math.isfinite(log_weight):
            if from_prior:
                x, path = _best_of_a_few(target, rng, x, path, log_weight)
            _check(target, x, path)
            if unused:
                target.warn(
                    f"The initial values for {sorted(unused)} were not used. They must name latent "
                    "sites that the start visits, outside `scan`."
                )
            return {address: x[address] for address in path.addresses}
        if log_weight != -math.inf:
            with_nan = x
        last = x
    if with_nan is not None:
        raise ModelError(
            "No start was found: the log weight is NaN or +inf at site "
            f"{target.rerun(with_nan).bad_site!r}. Check that site's data for NaN, and that its "
            "parameters are valid."
        )
    raise ModelError(
        f"No trace with positive weight was found in {attempt} attempts; the last one lost it at "
        f"site {target.rerun(last).bad_site!r}. Check that the data lie in the support and that "
        "the constraints can be met, or give a start that meets them with "
        "`init_strategy=init_to_value(values=...)`."
    )


def _best_of_a_few(
    target: ReplayTarget, rng: random.Random, x: Supply, path: Path, log_weight: float
) -> tuple[Supply, Path]:
    """A single draw often lands on a plateau of next to no weight, where nothing shows the way."""
    for _ in range(CANDIDATES - 1):
        other = Supply(functools.partial(_normal, rng, 1.0))
        other_path, (other_weight,) = target.evaluate("weight", other, path)
        if log_weight < other_weight < math.inf:
            x, path, log_weight = other, other_path, other_weight
    return x, path


def _normal(rng: random.Random, width: float, address: Address) -> float:
    return rng.gauss(0.0, width)


def _given_values(strategy: Any) -> Mapping[str, Any]:
    return strategy.keywords["values"] if getattr(strategy, "func", None) is init_to_value else {}


def _check(target: ReplayTarget, x: Supply, path: Path) -> None:
    if not any(site.latent for site in path.sites):
        raise ModelError(
            "The model has no latent sites, so there is nothing to sample. Add a `numpyro.sample` "
            "without `obs`."
        )
    target.check_repeatable(x)


class _Choosing(Run):
    """Sets each site's coordinates to give the value that the user or the strategy wants."""

    def __init__(
        self,
        x: Supply,
        rng: random.Random,
        strategy: Strategy,
        init_params: Mapping[str, Any],
        *args: Any,
    ) -> None:
        super().__init__(*args)
        self._x, self._rng, self._strategy, self._init_params = x, rng, strategy, init_params
        self.chosen: set[str] = set()

    def read_site(self, msg: Any, fn: Any, shape: tuple[int, ...]) -> Any:
        value = self._choose(msg)
        if value is not None:
            name, support = msg["name"], msg["fn"].support
            try:
                value = jnp.broadcast_to(jnp.asarray(value), shape)
            except ValueError:
                raise ModelError(
                    f"The initial value of site {name!r} has shape {np.shape(value)}, but the site "
                    f"has shape {shape}. Also give initial values to the sites that set its size."
                ) from None
            if not jnp.all(support(value)):
                raise ModelError(
                    f"The initial value of site {name!r} is outside its support. Change it, or "
                    "also give initial values to the sites that set the support."
                )
            self.chosen.add(name)
            z = sites.coordinates_of(fn, value)
            addresses = site_addresses(name, z.shape, fn.support.is_discrete)
            self._x.update(zip(addresses, z.ravel().tolist(), strict=True))
        return super().read_site(msg, fn, shape)

    def _choose(self, msg: Any) -> Any:
        name, support = msg["name"], msg["fn"].support
        if name in self._init_params:
            value = jnp.asarray(self._init_params[name])
            return value if support.is_discrete else biject_to(support)(value * 1.0)
        strategy = self._strategy
        if getattr(strategy, "func", strategy) in (init_to_value, init_to_sample):
            return _given_values(strategy).get(name)  # the other sites start from their prior
        key = jax.random.key(self._rng.getrandbits(31))
        return strategy(msg | {"kwargs": msg["kwargs"] | {"rng_key": key}})

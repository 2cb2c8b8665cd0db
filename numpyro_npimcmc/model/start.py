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

from numpyro_npimcmc.errors import ModelError, TooManyLatents, unrepeatable
from numpyro_npimcmc.model import sites
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import Eager, ReplayTarget
from numpyro_npimcmc.target import Address, Path, Supply, site_addresses

MIN_ATTEMPTS, MAX_ATTEMPTS, MAX_SECONDS = 20, 100_000, 5.0
PRIOR_ATTEMPTS = 200
"""After this many, some draws are wider than the prior, to reach constraints in its tails."""

Strategy = Callable[..., Any]


def find_start(
    target: ReplayTarget, rng: random.Random, strategy: Strategy, init_params: Mapping[str, Any]
) -> dict[Address, float]:
    """:param init_params: as in NumPyro, unconstrained values. Discrete ones stand as they are."""
    deadline, with_nan = time.monotonic() + MAX_SECONDS, None
    for attempt in range(MAX_ATTEMPTS):
        if attempt >= MIN_ATTEMPTS and time.monotonic() > deadline:
            break
        width = 1.0 if attempt < PRIOR_ATTEMPTS else rng.choice([1.0, 1.0, 2.0, 4.0])
        x = Supply(functools.partial(_normal, rng, width))
        try:
            if init_params or strategy is not init_to_sample:
                target.execute(_Choosing(x, target, rng, strategy, init_params))
            path, log_weight = target.weight(x)
        except TooManyLatents:
            if width == 1.0:
                raise
            continue
        if math.isfinite(log_weight):
            _check(target, x, path, init_params)
            return {address: x[address] for address in path.addresses}
        if log_weight != -math.inf:
            with_nan = x
    if with_nan is not None:
        raise ModelError(
            f"No start was found: the log weight is NaN or +inf at site {target.rerun(with_nan).nan_site!r}. "
            "Check that site's data for NaN, and that its parameters are valid."
        )
    raise ModelError(
        f"No trace with positive weight was found in {attempt} attempts. Check that the data lie in "
        "the support and that the constraints can be met, or give a start that meets them with "
        "`init_strategy=init_to_value(values=...)`."
    )


def _normal(rng: random.Random, width: float, address: Address) -> float:
    return rng.gauss(0.0, width)


def _check(target: ReplayTarget, x: Supply, path: Path, init_params: Mapping[str, Any]) -> None:
    if not any(site.latent for site in path.sites):
        raise ModelError(
            "The model has no latent sites, so there is nothing to sample. Add a `numpyro.sample` "
            "without `obs`."
        )
    if unknown := set(init_params) - {site.name for site in path.sites}:
        target.warn(f"`init_params` names sites that the start does not visit: {sorted(unknown)}.")
    runs = [target.rerun(x) for _ in range(4)]
    if len({(tuple(run.sites), float(run.backend.peek(run.log_weight))) for run in runs}) > 1:
        raise unrepeatable()


class _Choosing(Run):
    """Sets each site's coordinates to give the value that the user or the strategy wants."""

    def __init__(
        self,
        x: Supply,
        target: ReplayTarget,
        rng: random.Random,
        strategy: Strategy,
        init_params: Mapping[str, Any],
    ) -> None:
        super().__init__(Eager(x), target.max_dim)
        self._x, self._rng, self._strategy, self._init_params = x, rng, strategy, init_params

    def read(self, msg: Any, fn: Any, shape: tuple[int, ...]) -> Any:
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
                    f"The initial value of site {name!r} is outside its support. Change it, or also "
                    "give initial values to the sites that set the support."
                )
            z = sites.coordinates_of(fn, value)
            addresses = site_addresses(name, z.shape, fn.support.is_discrete)
            self._x.update(zip(addresses, z.ravel().tolist(), strict=True))
        return super().read(msg, fn, shape)

    def _choose(self, msg: Any) -> Any:
        name, support = msg["name"], msg["fn"].support
        if name in self._init_params:
            value = jnp.asarray(self._init_params[name])
            return value if support.is_discrete else biject_to(support)(value * 1.0)
        strategy = self._strategy
        if isinstance(strategy, functools.partial) and strategy.func is init_to_value:
            return strategy.keywords["values"].get(name)  # the other sites start from their prior
        if strategy is init_to_sample:
            return None
        key = jax.random.key(self._rng.getrandbits(31))
        return strategy(msg | {"kwargs": msg["kwargs"] | {"rng_key": key}})

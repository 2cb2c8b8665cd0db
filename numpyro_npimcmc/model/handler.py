"""The effect handler that supplies latent values and sums the weight."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.distribution import Unit
from numpyro.primitives import Messenger

from numpyro_npimcmc.errors import ModelError, too_long
from numpyro_npimcmc.model import control_flow, discrete, enumeration, sites
from numpyro_npimcmc.model.sites import Static
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Address, Site, site_addresses

MAX_SITES_AT_START = 10_000
MAX_DIM_AT_START = 10_000_000


class Backend(Protocol):
    """Does a run's arithmetic: the compiler's recorder, or plain JAX."""

    def running(self) -> AbstractContextManager[Any]:
        """The context in which the model runs."""

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        """An array of coordinates."""

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """``function(*args)``, for a pure function."""

    def peek(self, x: Any) -> Any:
        """An array's value, on which the model's result must not depend."""


class ZeroWeight(Exception):
    """Ends a run that can only be rejected."""


class Run(Messenger):
    """One run of a model. It must be the outermost handler, to see what the others made of a site.

    :param max_dim: the most coordinates that the run may read; None while there is no start yet.
    :param held: whether the coordinates of discrete sites are their values.
    :param sums_out: whether to bring in funsor for the sites marked for enumeration.
    """

    def __init__(
        self, backend: Backend, max_dim: int | None, held: bool = False, sums_out: bool = False
    ) -> None:
        super().__init__()
        self.backend, self.max_dim, self.held, self.sums_out = backend, max_dim, held, sums_out
        self.log_weight: Any = np.zeros((), jnp.result_type(float))
        self.addresses: list[Address] = []
        self.sites: list[Site] = []
        self.values: list[Any] = []  # one for each of `sites`
        self.edges: list[Any] = []  # one for each discrete site
        self.integers: list[Any] = []  # likewise
        self.bad_site: str | None = None  # the first at which the log weight is not finite
        self.stopped = False  # before the end, with zero weight
        self._names: set[str] = set()
        self._addressed: set[str] = set()

    @property
    def has_zero_weight(self) -> bool:
        return bool(self.backend.peek(self.log_weight) == -math.inf)

    @property
    def results(self) -> dict[str, list[Any]]:
        return {
            "weight": [self.log_weight],
            "cells": self.edges,
            "integers": self.integers,
            "values": self.values,
        }

    def perform(self, model: Callable[[], Any]) -> None:
        with self:
            if not self.sums_out:
                model()
                return
            self.add(enumeration.log_density(model))
        self._watch_weight("one that depends on an enumerated site")

    def nested(self, backend: Backend) -> "Run":
        """A run for one step of a loop that JAX traces."""
        return Run(backend, self.max_dim, self.held)

    def add(self, log_factor: Any) -> None:
        self.log_weight = self.backend.call(sites.add, self.log_weight, log_factor)

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample":
            self._claim(msg["name"])
            self._sample(msg)
            self._watch_weight(msg["name"])
        elif msg["type"] == "deterministic":
            self._claim(msg["name"])
            if not (self.sums_out and np.ndim(msg["value"]) > enumeration.MAX_PLATES):
                self.report(msg["name"], msg["value"], latent=False)
        elif msg["type"] == "control_flow":
            control_flow.take_over(self, msg)
        elif msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"Plate {msg['name']!r} subsamples, which makes the weight random and MCMC "
                "inexact. Remove `subsample_size`."
            )
        elif msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)  # initialises parameters, the same on every run

    def _sample(self, msg: Any) -> None:
        for_funsor = self.sums_out and enumeration.concerns(msg)
        latent = msg["value"] is None or control_flow.was_supplied(msg)
        if msg["value"] is None:
            msg["value"] = self.draw(msg, scored_later=for_funsor)
        elif not for_funsor:
            self._observe(msg["fn"], as_array(msg["name"], msg["value"]), msg["scale"])
        if latent:
            self.report(msg["name"], msg["value"], latent=True)
        if self.sums_out and not for_funsor:
            msg["type"] = "weighed"  # hides it from funsor

    def draw(self, msg: Any, scored_later: bool = False) -> Any:
        """A latent site's value.

        :param scored_later: whether its density will also be added as if it were observed.
        """
        if enumeration.is_marked(msg):
            raise enumeration.Needed
        base, shape, mask = unwrap(enumeration.stand_in(msg) if self.sums_out else msg["fn"])
        shape = (*map(int, msg["kwargs"].get("sample_shape", ())), *shape)
        fn, call = sites.simplified(base), self.backend.call
        if isinstance(fn, dist.Delta):
            self.add(0.0 if scored_later else fn.log_density)
            return jnp.broadcast_to(fn.v, shape)
        z = self.read_site(msg, fn, shape)
        if not fn.support.is_discrete:
            self.log_weight, value = call(sites.draw_continuous, self.log_weight, fn, z)
        else:
            value = call(discrete.from_integers if self.held else discrete.draw, fn, z)
            if self.held:
                self._observe(fn, value, None)
            else:
                self.log_weight = call(sites.weigh_discrete, self.log_weight, fn, value)
            self.integers.append(discrete.to_integers(fn, value))
            self.edges.append(call(discrete.edges, fn, value))
        if scored_later or mask is not None or msg["scale"] is not None:
            # The coordinates have brought in the prior once. Add the difference to the power due.
            scale = 1.0 if msg["scale"] is None else msg["scale"]
            power = scale if mask is None else scale * mask
            # `obs_mask` masks the elements that nothing uses. They keep their prior, for without
            # one they would drift off to infinity.
            due = scale if msg["name"].endswith("_unobserved") else power
            args = fn, value, Static(shape), None, due - 1.0 - (power if scored_later else 0.0)
            self.log_weight = call(sites.observe, self.log_weight, *args)
        return value

    def read_site(self, msg: Any, fn: Any, shape: tuple[int, ...]) -> Any:
        """The coordinates of a site whose value has this shape."""
        try:
            shape = sites.coordinate_shape(fn, shape)
        except NotImplementedError:
            raise ModelError(
                f"Site {msg['name']!r} cannot be latent: there is no map from the reals onto "
                f"{type(fn).__name__}. Observe it, or build it from simpler sites."
            ) from None
        return self.read(msg["name"], shape, fn.support.is_discrete)

    def read(self, name: str, shape: tuple[int, ...], is_discrete: bool) -> Any:
        self._check_size(name, len(self.addresses) + math.prod(shape))
        while name in self._addressed:  # inside `scan`, names lack the prefix of an outer `scope`
            name += "'"
        self._addressed.add(name)
        addresses = site_addresses(name, shape, is_discrete)
        self.addresses += addresses
        return self.backend.read(addresses, shape)

    def _observe(self, wrapped: Any, value: Any, scale: Any) -> None:
        fn, shape, mask = unwrap(wrapped)
        if isinstance(fn, Unit) and mask is None and scale is None and shape == fn.shape():
            self.add(fn.log_factor)
        else:
            args = fn, value, Static(shape), mask, scale
            self.log_weight = self.backend.call(sites.observe, self.log_weight, *args)

    def _watch_weight(self, name: str) -> None:
        if self.bad_site is None and not math.isfinite(self.backend.peek(self.log_weight)):
            self.bad_site = name

    def report(self, name: str, value: Any, latent: bool) -> None:
        value = as_array(name, value)
        aval = jax.typeof(value)
        self.sites.append(Site(name, aval.shape, aval.dtype, latent))
        self.values.append(value)

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise ModelError(
                f"The site name {name!r} is used twice in one run of the model. Give each site its "
                f'own name, such as f"{name}_{{i}}" in a loop.'
            )
        self._names.add(name)
        if len(self._names) % 256 == 0 and self.has_zero_weight:
            raise ZeroWeight
        if len(self._names) > step_limit(self.max_dim):
            raise too_long(f"At site {name!r}", f"{step_limit(self.max_dim)} sites")

    def _check_size(self, name: str, dimension: int) -> None:
        if self.max_dim is not None and dimension > self.max_dim:
            limit = f"max_dim={self.max_dim} latent scalars"
        elif self.max_dim is None and len(self.sites) > MAX_SITES_AT_START:
            limit = f"{MAX_SITES_AT_START} sites, the limit at the start unless max_dim is given"
        elif self.max_dim is None and dimension > MAX_DIM_AT_START:
            limit = (
                f"{MAX_DIM_AT_START} latent scalars, the limit at the start unless max_dim is given"
            )
        else:
            return
        raise too_long(f"At site {name!r}", limit)


def step_limit(max_dim: int | None) -> int:
    """The most sites, and the most decisions, in one run. It ends loops that draw nothing new."""
    return 5 * max(max_dim or 0, MAX_SITES_AT_START)


def as_array(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array | int | float):
        return value
    if isinstance(value, list | tuple) and any(
        isinstance(x, jax.Array) for x in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise ModelError(
            f"The value of site {name!r} is a {type(value).__name__} that is not an array of "
            "numbers. Give the site an array, or return the value from the model instead."
        )
    return array

"""The effect handler that supplies latent values, and keeps the terms of the log weight."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.distribution import Unit
from numpyro.distributions.transforms import ComposeTransform
from numpyro.primitives import Messenger

from numpyro_npimcmc._support import cancellation, data, stack
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc._support.traceable import Static
from numpyro_npimcmc.errors import ModelError, RunTooLong
from numpyro_npimcmc.model import (
    bad_data,
    columns,
    control_flow,
    discrete,
    empty_plates,
    enumeration,
    parts,
    sites,
)
from numpyro_npimcmc.model.counts import Count
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Address, Origin, Site, site_addresses, site_group_name

_ENUMERATED = "one that depends on an enumerated site"  # names the one term of all those sites


class Backend(Protocol):
    """Does a run's arithmetic: the compiler's recorder, or plain JAX."""

    meter: Meter
    precise: bool  # whether discrete sites get 64-bit arithmetic

    def running(self) -> AbstractContextManager[Any]:
        """The context in which the model runs."""

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        """An array of coordinates."""

    def call(self, function: Callable[..., Any], *args: Any, opaque: bool = False) -> Any:
        """``function(*args)``, for a pure function.

        :param opaque: whether the arguments hold more than their pytrees show.
        """

    def peek(self, x: Any) -> Any:
        """An array's value, for checks only: the model's result must not depend on it."""


class ZeroWeight(BaseException):
    """Ends a run that can only be rejected."""


class Mode(NamedTuple):
    sums_out: bool = False  # whether to bring in funsor for the sites marked for enumeration
    untraced: frozenset[str] = frozenset()  # site groups of counts that must be Python integers
    keeps_columns: bool = False  # whether the model needs `draw * column` to be a column


class Run(Messenger):
    """One run of a model. As the outermost handler, it sees what the others made of a site."""

    def __init__(self, backend: Backend, mode: Mode) -> None:
        super().__init__()
        self.backend, self.mode = backend, mode
        self._precision = sites.Precision(jnp.result_type(float))
        self.terms: list[Any] = []  # of the log weight, each a scalar
        self.term_sites: list[str] = []  # the site of each term; a scaled latent site has two
        self.log_weight: Any = np.zeros((), self._precision.dtype)  # the sum of the terms
        self.addresses: list[Address] = []
        self.origins: list[Origin] = []
        self.sites: list[Site] = []
        self.values: list[Any] = []  # one for each of `sites`, and two if it is complex
        self.edges: list[Any] = []  # the bounds of each discrete site's intervals
        self.integers: list[Any] = []  # the value of each discrete site
        self.bad_site: str | None = None  # the first at which the log weight is not finite
        self.stopped = False  # whether it ended early, because its weight was zero
        self.overrun: RunTooLong | None = None  # why it stopped, if at a limit
        self.skims = False  # whether to skip the weight, in a part of the run that is not recorded
        self.is_only_compared = False  # if so, it needs no origins, integers or edges
        self.may_join = not mode.sums_out  # False if a handler has state that joins would miss
        self.counts: set[str] = set()  # the site groups whose values are single integers
        self._names: set[str] = set()
        self._addressed: set[str] = set()

    @property
    def has_zero_weight(self) -> bool:
        return bool(self.backend.peek(self.log_weight) == -math.inf)

    @property
    def results(self) -> dict[str, list[Any]]:
        return {
            "weight": [self.log_weight],
            "terms": self.terms,
            "intervals": self.edges,
            "integers": self.integers,
            "values": self.values,
        }

    def perform(self, model: Callable[[], Any]) -> None:
        with self:
            if not self.mode.sums_out:
                model()
                return
            self.add_factor(_ENUMERATED, enumeration.log_density(model))
        self._watch_weight(_ENUMERATED)

    def nested(self, backend: Backend) -> "Run":
        """A run for one step of a loop that JAX traces."""
        return Run(backend, Mode())

    def add_term(self, name: str, term: Any) -> None:
        if not self.skims:
            self.terms.append(term)
            self.term_sites.append(name)
            self.log_weight = self.backend.call(sites.add, self.log_weight, term)

    def add_factor(self, name: str, log_factor: Any) -> None:
        """Adds the sum of an array as one term."""
        is_scalar = isinstance(log_factor, jax.Array) and not log_factor.shape
        self.add_term(name, log_factor if is_scalar else self.backend.call(jnp.sum, log_factor))

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "sample":
            self._claim(msg["name"])
            self._sample(msg)
            if self._watch_weight(msg["name"]) and not self.has_zero_weight:
                bad_data.refuse_missing_observations(msg, self.backend.peek)
        elif msg["type"] == "deterministic":
            self._claim(msg["name"])
            if not (self.mode.sums_out and np.ndim(msg["value"]) > enumeration.MAX_PLATES):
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
        columns.convert_partly_observed(msg)
        is_empty = empty_plates.is_empty(msg)
        for_funsor = self.mode.sums_out and not is_empty and enumeration.concerns(msg)
        latent = msg["value"] is None or control_flow.was_supplied(msg)
        if msg["value"] is None:
            msg["value"] = self.draw(msg, scored_later=for_funsor)
        elif not for_funsor:
            value = data.observation(msg["name"], msg["value"])
            if is_empty:
                empty_plates.empty_log_prob(msg, value)
            else:
                self.observe(msg["name"], msg["fn"], value, msg["scale"])
        elif msg["is_observed"]:
            msg["value"] = data.observation(msg["name"], msg["value"])
        if latent:
            self.report(msg["name"], msg["value"], latent=True)
            msg["value"] = self.for_python(msg["name"], msg["value"])
        if for_funsor:
            msg["fn"] = parts.strict(msg["fn"])
        elif self.mode.sums_out:
            msg["type"] = "weighed"  # hides it from funsor

    def for_python(self, name: str, value: Any) -> Any:
        """A latent value as the model gets it."""
        if not isinstance(value, jax.Array) or value.shape or value.dtype.kind != "i":
            return value
        self.counts.add(site_group := site_group_name(name))
        traced = isinstance(value, jax.core.Tracer) and site_group not in self.mode.untraced
        return value if traced else Count(value)

    def draw(self, msg: Any, scored_later: bool = False) -> Any:
        """A latent site's value.

        :param scored_later: whether its density will also be added as if it were observed.
        """
        if enumeration.is_marked(msg):
            raise enumeration.Needed
        if empty_plates.is_empty(msg):
            return self.draw_empty(msg)
        base, shape, mask = unwrap(enumeration.stand_in(msg) if self.mode.sums_out else msg["fn"])
        shape = (*map(int, msg["kwargs"].get("sample_shape", ())), *shape)
        fn = sites.simplified(parts.strict(base))
        call = functools.partial(self.backend.call, opaque=not parts.is_all_unmodified(fn))
        value = self.draw_from(msg, fn, shape, call)
        if scored_later or mask is not None or msg["scale"] is not None:
            # The draw counts the prior to the power of one. A second term corrects that power.
            scale = 1.0 if msg["scale"] is None else msg["scale"]
            power = scale if mask is None else scale * mask
            # `obs_mask` masks the elements that nothing uses. They keep their prior, for without
            # one they would drift off to infinity.
            due = scale if msg["name"].endswith("_unobserved") else power
            args = fn, value, Static(shape), None, due - 1.0 - (power if scored_later else 0.0)
            self.add_term(msg["name"], call(sites.observe, *args))
        return value

    def draw_empty(self, msg: Any) -> Any:
        fn = enumeration.stand_in(msg) if self.mode.sums_out else None
        return empty_plates.empty_value(msg, fn)

    def draw_from(self, msg: Any, fn: Any, shape: tuple[int, ...], call: Any) -> Any:
        """Reads a site's coordinates, adds its term, and returns its value.

        :param call: :meth:`Backend.call`, with ``opaque`` set as ``fn`` needs it.
        """
        if (base := sites.relabelled(fn)) is not None:
            shape = ComposeTransform(fn.transforms).inverse_shape(shape)
            return self.relabel(msg["name"], fn, self.draw_from(msg, base, shape, call), call)
        if isinstance(fn, dist.Delta):
            value = jnp.broadcast_to(fn.v, shape)
            self.add_term(msg["name"], call(sites.observe, fn, value, Static(shape), None, None))
            return value
        z = self.read_site(msg, fn, shape)
        if not fn.support.is_discrete:
            term, value = call(sites.draw_continuous, fn, z)
            self.add_term(msg["name"], term)
            return value
        if discrete.may_be_large(fn, self.backend.precise):
            self.watch_count(msg["name"], call(discrete.halves, fn, z, self._largest_count()))
        value = call(discrete.draw, fn, z)
        if self.skims:
            return value
        self.add_term(msg["name"], call(sites.weigh_discrete, fn, value, z, self._precision))
        if not self.is_only_compared:
            self.integers.append(discrete.to_integers(fn, value))
            self.edges.append(call(discrete.edges, fn, value))
        return value

    def relabel(self, name: str, fn: Any, value: Any, call: Any) -> Any:
        terms, value = call(sites.relabel, fn, value)
        for term in terms:
            self.add_term(name, term)
        return value

    def _largest_count(self) -> Any:
        real = jnp.result_type(float)
        intervals = discrete.MAX_INTERVALS["float64" if self.backend.precise else real.name]
        return np.array([intervals, 2**53 if real == np.float64 else 2**31 - 256], real)

    def watch_count(self, name: str, halves: Any) -> None:
        self.backend.meter.count(name, int(halves))

    def read_site(self, msg: Any, fn: Any, shape: tuple[int, ...]) -> Any:
        """The coordinates of a site whose value has this shape."""
        try:
            shape = sites.coordinate_shape(fn, shape)
        except NotImplementedError:
            raise ModelError(
                f"Site {msg['name']!r} cannot be latent: there is no map from the reals onto this "
                f"{type(fn).__name__}. Observe it, or build it from simpler sites. For a mixture "
                "of point masses and densities, draw the component and choose with `if`."
            ) from None
        return self.read(msg["name"], shape, fn.support.is_discrete, *sites.traits(fn))

    def read(self, name: str, shape: tuple[int, ...], is_discrete: bool, *traits: bool) -> Any:
        self.backend.meter.read(name, len(self.addresses) + math.prod(shape))
        while name in self._addressed:  # inside `scan`, names lack the prefix of an outer `scope`
            name += "'"
        self._addressed.add(name)
        addresses = site_addresses(name, shape, is_discrete)
        self.addresses += addresses
        place = (0, 0) if self.skims or self.is_only_compared else stack.place_in_model()
        self.origins += [Origin(*place, *traits)] * len(addresses)
        return self.backend.read(addresses, shape)

    def observe(self, name: str, wrapped: Any, value: Any, scale: Any) -> None:
        if self.skims:
            return
        fn, shape, mask = unwrap(wrapped)
        if isinstance(fn, Unit) and mask is None and scale is None and shape == fn.shape():
            self.add_factor(name, fn.log_factor)
        else:
            args = parts.strict(fn), value, Static(shape), mask, scale
            opaque = not parts.is_all_unmodified(fn)
            self.add_term(name, self.backend.call(sites.observe, *args, opaque=opaque))

    def _watch_weight(self, name: str) -> bool:
        """Whether this is the site at which the log weight stopped being finite."""
        if self.bad_site is None and not math.isfinite(self.backend.peek(self.log_weight)):
            self.bad_site = name
            return True
        return False

    def report(self, name: str, value: Any, latent: bool) -> None:
        value = data.site_value(name, value)
        aval: Any = value.aval if isinstance(value, jax.core.Tracer) else jax.typeof(value)
        self.sites.append(Site(name, aval.shape, aval.dtype, latent))
        self.values += [jnp.real(value), jnp.imag(value)] if aval.dtype.kind == "c" else [value]

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise ModelError(
                f"The site name {name!r} is used twice in one run of the model. Give each site its "
                f'own name, such as f"{name}_{{i}}" in a loop.'
            )
        self._names.add(name)
        if len(self._names) % 256 == 0 and self.has_zero_weight:
            raise ZeroWeight
        self.backend.meter.visit(name)
        cancellation.check()

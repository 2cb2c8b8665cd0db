"""Runs the model on stored draws, through the same compiler that sampling uses."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_npimcmc._support import internals
from numpyro_npimcmc._support.leniency import allowing_nan
from numpyro_npimcmc.alerts import CompilerWarning, SamplerWarning, emit
from numpyro_npimcmc.model import (
    columns,
    control_flow,
    empty_plates,
    enumeration,
    make_target,
    sites,
)
from numpyro_npimcmc.model.handler import Run
from numpyro_npimcmc.model.replay import Draw
from numpyro_npimcmc.posterior.stored import MissingSite, Padded
from numpyro_npimcmc.runner import padding
from numpyro_npimcmc.target import Address, Supply, address, site_addresses

Select = Callable[[Any], Any]
"""Takes a site's message. Returns an array to keep, or None."""

# The compiler's inputs are numbers with addresses. These pseudo-sites pass it a draw's number, and
# whether a site is present and in what shape.
_NUMBER, _PRESENT, _SHAPE = "\0number", "\0present ", "\0shape "
_DOUBLES_PER_BATCH = 200_000  # inputs that are packed at a time


def run_forward(
    model: Callable[[], Any],
    stored: Mapping[str, Padded],
    batch_shape: tuple[int, ...],
    select: Select,
    rng_key: Any = None,
    infer_discrete: bool = False,
    condition_deterministic: bool = False,
) -> dict[str, Any]:
    """The selected arrays of every draw, padded with NaN. Sites that a draw lacks are sampled."""

    def warn(warning: SamplerWarning) -> None:
        if isinstance(warning, CompilerWarning):
            emit(warning)

    options = stored, select, rng_key, infer_discrete, condition_deterministic
    target = make_target(model, True, warn, functools.partial(_Forward, *options))
    with allowing_nan():
        arrays, _ = padding.unpack(target, _Inputs(stored).of(math.prod(batch_shape)), batch_shape)
    return {name: padding.on_device(array) for name, array in arrays.items()}


class _Inputs:
    """Supplies the stored draws, with the sites that the model has read so far packed ahead."""

    def __init__(self, stored: Mapping[str, Padded]) -> None:
        self._stored, self._asked = stored, dict[str, np.ndarray]()

    def of(self, count: int) -> Iterator[Draw]:
        draw = 0
        while draw < count:
            asked = dict(self._asked)
            addresses = tuple(
                key for name, x in asked.items() for key in site_addresses(name, x.shape[1:], False)
            )
            size = min(count - draw, 1 + draw, 1 + _DOUBLES_PER_BATCH // (1 + len(addresses)))
            batches = [x[draw : draw + size].reshape(size, -1) for x in asked.values()]
            for row in np.hstack([np.empty((size, 0)), *batches], dtype=float):
                yield Draw(
                    addresses, row.tobytes(), Supply(functools.partial(self._ask, draw, count))
                )
                draw += 1

    def _ask(self, draw: int, count: int, key: Address) -> float:
        name = key.site
        if name not in self._asked:
            if name == _NUMBER:
                self._asked[name] = np.stack(np.divmod(np.arange(count), 2**16), 1)
            elif name.startswith(_PRESENT):
                self._asked[name] = self._stored[name.removeprefix(_PRESENT)].present
            elif name.startswith(_SHAPE):
                self._asked[name] = self._stored[name.removeprefix(_SHAPE)].shapes
            else:
                self._asked[name] = self._stored[name].values
        return float(self._asked[name][(draw, *key.index)])


class _Forward(Run):
    """A run that takes its latent values from a stored draw, and reports the selected arrays."""

    def __init__(
        self,
        stored: Mapping[str, Padded],
        select: Select,
        rng_key: Any,
        infer_discrete: bool,
        condition_deterministic: bool,
        *args: Any,
    ) -> None:
        super().__init__(*args)
        self._stored, self._select, self._key = stored, select, rng_key
        self._infer_discrete = infer_discrete
        self._condition_deterministic = condition_deterministic
        self._unnamed = 0  # how many random keys went to primitives other than `sample`
        self.may_join = not infer_discrete

    def perform(self, model: Callable[[], Any]) -> None:
        model = Substituting(model, self._look_up, as_observed=self._infer_discrete)
        if self._infer_discrete:
            from numpyro.contrib import funsor

            model = _HidingEmptySites(handlers.seed(model, self._key_for("\0seed")))
            model = enumeration.CountingFromZero(funsor.config_enumerate(model))
            model = funsor.infer_discrete(
                model, -1 - enumeration.MAX_PLATES, rng_key=self._key_for("\0discrete")
            )
        with self:
            model()

    def _key_for(self, name: str) -> Any:
        """A random key for this draw and name. Unlike `handlers.seed`, it ignores the path."""
        number = self.backend.read(site_addresses(_NUMBER, (2,), False), (2,))
        words = np.frombuffer(hashlib.blake2s(name.encode(), digest_size=8).digest(), np.int32)
        return self.backend.call(_key_for, self._key, number, words)

    def process_message(self, msg: Any) -> None:
        if msg["type"] == _HidingEmptySites.TYPE:
            msg["type"] = "sample"
        needs_key = (
            msg["type"] in ("sample", "prng_key", "plate", "control_flow") and msg["value"] is None
        )
        if needs_key and self._key is not None and msg["kwargs"].get("rng_key", 0) is None:
            if msg["type"] == "sample":
                name = msg["name"]
            else:
                name, self._unnamed, self.may_join = f"\0{self._unnamed}", self._unnamed + 1, False
            msg["kwargs"]["rng_key"] = self._key_for(name)
        elif msg["type"] == "sample" and msg["value"] is None and self._key is None:
            if math.prod(msg["fn"].shape()):
                raise MissingSite(
                    f"A draw has no value for the latent site {msg['name']!r}. Pass all of "
                    "`mcmc.get_samples()`. If the site is enumerated, first add its values from "
                    "`Predictive(..., infer_discrete=True)`."
                )
            msg["value"] = empty_plates.empty_value(msg)  # its events have no elements

    def postprocess_message(self, msg: Any) -> None:
        if msg["type"] in ("sample", "deterministic"):
            value = self._select(msg | {"value": enumeration.true_value(msg)})
            if value is not None:
                self.report(msg["name"], value, latent=False)
        if msg["type"] == "sample" and not msg["is_observed"]:
            msg["value"] = self.for_python(msg["name"], msg["value"])

    def _look_up(self, msg: Any) -> Any:
        name, is_sample = msg["name"], msg["type"] == "sample"
        if name not in self._stored or not (is_sample or self._condition_deterministic):
            return None
        return fit_to_site(self._read(name), msg)

    def _read(self, name: str) -> Any:
        site, read = self._stored[name], self.backend.read
        shape = site.values.shape[1:]
        if not site.complete:
            if not read([address(_PRESENT + name)], ()):
                return None
            shape = tuple(int(read([address(_SHAPE + name, (i,))], ())) for i in range(len(shape)))
        value = read(site_addresses(name, shape, False), shape)
        return value if site.values.dtype.kind == "f" else self.backend.call(_to_integers, value)


class _HidingEmptySites(Messenger):
    """Funsor fails on empty sites, so they pass its handlers under another type of message."""

    TYPE = "empty"

    def process_message(self, msg: Any) -> None:
        if empty_plates.is_empty(msg):
            msg["type"] = self.TYPE


def fit_to_site(value: Any, msg: Any) -> Any:
    """Undoes what padding did to the type and the axes of a stored value."""
    if value is None or msg["type"] != "sample":
        return value
    fn = msg["fn"]
    if jnp.issubdtype(value.dtype, jnp.floating) and sites.takes_integers(fn):
        value = value.astype(int)
    axes = len(msg["kwargs"]["sample_shape"] + fn.shape()) + ("_scan_current_index" in msg["infer"])
    extra = len(list(itertools.takewhile((1).__eq__, value.shape[: max(value.ndim - axes, 0)])))
    return value.reshape(value.shape[extra:]) if extra else value


def _only_value(msg: Any) -> Any:
    """The value of a site that is yet to be enumerated, if its support has only one. Else None."""
    if msg["type"] != "sample" or msg["value"] is not None or not msg["fn"].has_enumerate_support:
        return None
    support = msg["fn"].support
    if hasattr(support, "upper_bound") and np.all(support.lower_bound == support.upper_bound):
        return jnp.broadcast_to(support.lower_bound, msg["fn"].shape())
    return None


def _to_integers(x: Any) -> Any:
    return x.astype(int)


@jax.jit
def _key_for(key: Any, number: Any, name: Any) -> Any:
    return functools.reduce(jax.random.fold_in, [*number.astype(int), *name], key)


class Substituting(handlers.substitute):
    """Substitutes stored values, with `cond` as a plain ``if``, as it was while sampling."""

    def __init__(self, fn: Any, look_up: Callable[[Any], Any], as_observed: bool = False) -> None:
        def stored(msg: Any) -> Any:
            if empty_plates.is_empty(msg):  # padding does not keep the shape of an empty array
                return empty_plates.empty_value(msg) if msg["value"] is None else None
            value = look_up(msg) if msg["type"] in ("sample", "deterministic") else None
            if as_observed and value is None:
                value = _only_value(msg)  # funsor cannot sample such a site
            if as_observed and value is not None:
                msg["is_observed"] = True  # or funsor would enumerate it again
                msg["infer"] = msg.get("infer", {}) | {"enumerate": None}
            return value

        super().__init__(fn, substitute_fn=stored)

    def process_message(self, msg: Any) -> None:
        if msg["type"] == "control_flow" and internals.is_cond(msg):
            msg["fn"] = control_flow.branch
        columns.convert_partly_observed(msg)
        super().process_message(msg)

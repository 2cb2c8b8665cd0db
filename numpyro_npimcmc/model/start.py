"""Finds coordinates of positive weight at which a chain can start."""

import functools
import math
import random
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import ComposeTransform
from numpyro.infer import init_to_sample, init_to_value

from numpyro_npimcmc._support.leniency import allowing_nan
from numpyro_npimcmc._support.limits import Limit
from numpyro_npimcmc.alerts import ModelWarning
from numpyro_npimcmc.errors import ModelError, RunTooLong
from numpyro_npimcmc.model import bad_data, sites
from numpyro_npimcmc.model.eager import Eager
from numpyro_npimcmc.model.handler import Run, ZeroWeight
from numpyro_npimcmc.model.replay import ReplayTarget
from numpyro_npimcmc.model.search import BLIND_ATTEMPTS, PRIOR_ATTEMPTS, Search
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.target import Address, Path, Supply, site_addresses, zero_extended

CANDIDATES = 8  # draws from the prior, of which the start is the best
SMALL, SMALL_OVERRUNS = 500, 4
"""Under a vague prior a run may be vast. So runs may read only `SMALL` coordinates, until
`SMALL_OVERRUNS` of them have needed more.
"""

# Work is counted in sites of a real run, each some 250 µs. A clock would make the start random.
MAX_WORK_WITHOUT_PROGRESS, MAX_WORK = 25_000, 400_000

# Infinite data may suit some paths, as a censoring time does, so the search first tries rare ones.
ATTEMPTS_BEFORE_BLAMING_DATA = 2 * PRIOR_ATTEMPTS

Strategy = Callable[..., Any]


def find_start(
    target: ReplayTarget, rng: random.Random, strategy: Strategy, init_params: Mapping[str, Any]
) -> dict[Address, float]:
    """:param init_params: as in NumPyro, unconstrained values. Discrete ones stand as they are."""
    from_prior = strategy is init_to_sample and not init_params
    search, work, max_dim = Search(target, rng), _Work(), target.max_dim
    overruns, too_small = list[RunTooLong](), 0
    failed: dict[bool, Supply] = {}  # the last attempt that had zero weight, and one that had NaN
    latest: deque[Supply] = deque(maxlen=4)  # the last attempts that failed in either way
    target.set_limit(min(SMALL, max_dim or SMALL))
    while work.may_go_on(search, patient=not overruns):
        x, unused = search.propose(), set[str]()
        try:
            if not from_prior:
                make_run = functools.partial(_Choosing, x, rng, strategy, init_params)
                run: Any = target.execute(x, make_run, Eager)
                unused = {*init_params, *_given_values(strategy)} - run.chosen
                work.add_run(run.backend.meter.sites)
            path, log_weight = target.weight(x)
            if math.isfinite(log_weight):
                break
            failed[log_weight == -math.inf] = x
            work.add_evaluations(path, search.learn(x))
            latest.append(x)
            if search.attempts == ATTEMPTS_BEFORE_BLAMING_DATA:
                _blame_data(target, latest)
        except RunTooLong as error:
            work.add_run(error.steps)
            if error.limit is not Limit.DIMENSION or target.max_dim == max_dim:
                overruns.append(error)
            elif (too_small := too_small + 1) == SMALL_OVERRUNS:
                target.set_limit(max_dim)
        except ValueError as error:  # such as a NaN weight, or a parameter that NumPyro refused
            if not isinstance(error, bad_data.BadData):
                _blame_data(target, [x])
            raise
    else:
        _blame_data(target, latest)
        raise _explain(target, failed, overruns, search.attempts)
    if from_prior:
        target.set_limit(min(max(SMALL, 2 * len(path.addresses)), max_dim or 2**62))
        x, path = _best_of_a_few(target, rng, x, path, log_weight)
    if not any(site.latent for site in path.sites):
        raise ModelError(
            "The model has no latent sites, so there is nothing to sample. Add a `numpyro.sample` "
            "without `obs`."
        )
    if unused:
        target.warn(
            ModelWarning(
                f"The initial values for {sorted(unused)} were not used. They must name latent "
                "sites that the start visits, outside `scan`."
            )
        )
    return {address: x[address] for address in path.addresses}


def start_again(
    target: ReplayTarget, rng: random.Random, x: Mapping[Address, float], values: Mapping[str, Any]
) -> dict[Address, float]:
    """Starts where another run ended: at its coordinates, if under this model and these data they
    still give its constrained values, and else at the values.
    """
    supply = Supply(lambda _: rng.gauss(), x)
    with suppress(RunTooLong):
        path, log_weight = target.weight(supply)
        run = target.execute(supply, make_backend=Eager)
        found = {site.name: value for site, value in zip(run.sites, run.values, strict=False)}
        if math.isfinite(log_weight) and all(_is_near(found.get(k), v) for k, v in values.items()):
            return {address: supply[address] for address in path.addresses}
    return find_start(target, rng, init_to_value(values=values), {})


def _is_near(found: Any, value: Any) -> bool:
    if found is None or np.shape(found) != np.shape(value):
        return False
    return np.allclose(found, value, rtol=1e-3, atol=1e-3 * np.abs(value).max(initial=0))


class _Work:
    def __init__(self) -> None:
        self._total = self._at_record = 0.0
        self._record: Any = None
        self._seen: WeakSet[Path] = WeakSet()

    def add_run(self, sites: int) -> None:
        self._total += 4 + sites

    def add_evaluations(self, *paths: Path | None) -> None:
        for path in filter(None, paths):
            self._total += 0.1 + 0.01 * len(path.addresses) + 0.02 * path.cost
            if path not in self._seen:
                self._seen.add(path)
                self.add_run(len(path.sites))

    def may_go_on(self, search: Search, patient: bool) -> bool:
        if search.record != self._record:
            self._record, self._at_record = search.record, self._total
        stalled = self._total - self._at_record > MAX_WORK_WITHOUT_PROGRESS
        return (patient and search.attempts < BLIND_ATTEMPTS) or not (
            stalled or self._total > MAX_WORK
        )


def _blame_data(target: ReplayTarget, attempts: Iterable[Supply]) -> None:
    """Raises an error if the same elements of a site fail in all the attempts, and look like data.

    The continuous coordinates are shrunk to both sides of zero, which rules out overflow in the
    tails of a vague prior.
    """
    failures = []
    for x in attempts:
        for scale in (0.01, -0.01):
            near = {key: z if key.discrete else scale * z for key, z in x.items()}
            try:
                with (
                    numpyro.validation_enabled(False),
                    allowing_nan(),
                    warnings.catch_warnings(action="ignore"),  # of values outside the support
                ):
                    run: Any = target.execute(zero_extended(near), _Inspecting, Eager)
            except bad_data.BadData:
                raise
            except Exception:  # the caller has a better error
                return
            failures.append(run.failure)
    bad_data.refuse_common_cause(failures)


class _Inspecting(Run):
    """Describes the first site at which the log weight is not finite."""

    failure: bad_data.Failure | None = None

    def process_message(self, msg: Any) -> None:
        super().process_message(msg)
        if self.bad_site is not None:
            self.failure = bad_data.describe(msg)
            self.log_weight = -math.inf
            raise ZeroWeight  # nothing that follows matters


def _explain(
    target: ReplayTarget, failed: Mapping[bool, Supply], overruns: list[RunTooLong], attempts: int
) -> ModelError:
    if not failed:
        return RunTooLong(f"No start was found. {overruns[-1]}")
    if False in failed:
        return ModelError(
            "No start was found: the log weight is NaN or +inf at site "
            f"{target.execute(failed[False]).bad_site!r}. Check that site's data for NaN, and that "
            "its parameters are valid."
        )
    return ModelError(
        f"No trace with positive weight was found in {attempts} attempts; the last one lost it at "
        f"site {target.execute(failed[True]).bad_site!r}. Check that the data lie in the support, "
        "which counts even without NumPyro's validation, and that the constraints can be met. Or "
        "give a start that meets them with `init_strategy=init_to_value(values=...)`."
        + (f" {len(overruns)} attempts ended at a limit. {overruns[-1]}" if overruns else "")
    )


def _best_of_a_few(
    target: ReplayTarget, rng: random.Random, x: Supply, path: Path, log_weight: float
) -> tuple[Supply, Path]:
    """A single draw often lands on a plateau of tiny weight, where no gradient guides the chain."""
    for _ in range(CANDIDATES - 1):
        with suppress(RunTooLong):
            other = Supply(lambda _: rng.gauss())
            other_path, (other_weight,) = target.evaluate("weight", other)
            if log_weight < other_weight < math.inf:
                x, path, log_weight = other, other_path, other_weight
    return x, path


def _given_values(strategy: Any) -> Mapping[str, Any]:
    return strategy.keywords["values"] if getattr(strategy, "func", None) is init_to_value else {}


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

    def draw_empty(self, msg: Any) -> Any:
        self.chosen.add(msg["name"])
        return super().draw_empty(msg)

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
            if sites.relabelled(whole := unwrap(msg["fn"]).base) is not None:
                value = jnp.round(ComposeTransform(whole.transforms).inv(value))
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

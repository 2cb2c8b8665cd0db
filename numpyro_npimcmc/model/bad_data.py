"""Tells when missing or infinite data are why a site has no weight.

Such values are not refused on sight, because they have their uses: infinity as a bound or a
censoring time, NaN under a mask. None and the NA of pandas arrive here as NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.distribution import Unit

from numpyro_npimcmc._support import data
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import parts
from numpyro_npimcmc.model.wrappers import unwrap

_MISSING = "a missing value (None, NA or NaN)"
_CURE = "Drop or fill those rows, or hide them with `numpyro.handlers.mask` or `obs_mask`."


class BadData(ModelError):
    """The data hold a missing or infinite value where the model cannot take one."""


class Failure(NamedTuple):
    """A site whose density is zero or not finite. The masks have its batch shape."""

    site: str
    elements: np.ndarray  # which of them fail
    missing: np.ndarray  # where the observed value is NaN
    infinite: np.ndarray  # where it is infinite
    parameters: dict[str, np.ndarray]  # for each parameter, where it is NaN or infinite


def refuse_missing_observations(msg: Any, peek: Callable[[Any], Any]) -> None:
    """Raises an error if a site that made the weight NaN observes a missing value.

    A JAX array is not checked, since its NaN may come from the model's own overflow.
    """
    base, _, mask = unwrap(msg["fn"])
    if (
        msg["is_observed"]
        and not isinstance(msg["value"], jax.Array)
        and parts.is_all_unmodified(base)
    ):
        missing = _in_events(np.isnan(data.site_value(msg["name"], msg["value"])), base.event_dim)
        missing = missing & np.asarray(True if mask is None else peek(mask), bool)
        if missing.any():
            raise _in_observations(msg["name"], _MISSING, missing)


def describe(msg: Any) -> Failure:
    """Finds which elements of a site fail, and what is not finite there. Nothing may be traced."""
    base, _, mask = unwrap(msg["fn"])
    value = data.observation(msg["name"], msg["value"])
    elements = ~np.isfinite(parts.log_prob(parts.strict(base), jax.numpy.asarray(value), mask))
    missing, infinite = (
        _in_events(test(value), base.event_dim) & elements & msg["is_observed"]
        for test in (np.isnan, np.isinf)
    )
    parameters = {name: suspect & elements for name, suspect in _suspect_parameters(base)}
    return Failure(msg["name"], elements, missing, infinite, parameters)


def refuse_common_cause(failures: Sequence[Failure | None]) -> None:
    """Raises an error if the same elements fail in all of these runs, on data that are not finite.

    :param failures: one for each run, and None for a run whose weight is above zero.
    """
    found = [failure for failure in failures if failure is not None]
    if len(found) < len(failures) or len({(f.site, f.elements.shape) for f in found}) != 1:
        return
    always = np.all([failure.elements for failure in found], 0)
    for site, _, missing, infinite, parameters in found:
        for what, where in (_MISSING, missing & always), ("inf", infinite & always):
            if where.any():
                raise _in_observations(site, what, where)
        for name, where in parameters.items():
            if (where & always).any():
                position = _position(where & always)
                raise BadData(
                    f"Parameter `{name}` of site {site!r} is NaN or inf{position}. "
                    "Look for None, NA, NaN or inf in the data that it is computed from, and drop "
                    "or fill those rows. If there is none, a function such as `log` got an "
                    "argument outside its domain."
                ) from None


def _suspect_parameters(fn: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yields where each parameter is not finite. Bounds and factors may be infinite."""
    for name, constraint in fn.arg_constraints.items():
        if (value := vars(fn).get(name)) is not None and not isinstance(fn, Unit):
            is_bound = constraints.is_dependent(constraint)
            suspect = np.isnan(value) if is_bound else ~np.isfinite(value)
            yield name, _in_events(suspect, 0 if is_bound else constraint.event_dim)
    inner = getattr(fn, "base_dist", None)  # as in a truncated or censored distribution
    if inner is not None and inner.event_dim == fn.event_dim:
        yield from _suspect_parameters(inner)


def _in_events(flags: Any, event_dim: int) -> np.ndarray:
    return np.asarray(np.any(flags, tuple(range(-min(event_dim, np.ndim(flags)), 0))))


def _in_observations(site: str, what: str, where: np.ndarray) -> BadData:
    return BadData(f"The data observed at site {site!r} hold {what}{_position(where)}. {_CURE}")


def _position(where: np.ndarray) -> str:
    if not where.ndim:
        return ""
    first, *others = np.argwhere(where).tolist()
    return f" at index {first}" + (f" and {len(others)} more" if others else "")

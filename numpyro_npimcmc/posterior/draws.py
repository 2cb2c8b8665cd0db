"""Single draws, as the model saw them."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro import handlers

from numpyro_npimcmc._support import data
from numpyro_npimcmc.model.columns import converting_operands
from numpyro_npimcmc.model.counts import as_count
from numpyro_npimcmc.model.handler import Mode
from numpyro_npimcmc.model.libraries import adapted_libraries
from numpyro_npimcmc.posterior.forward import Substituting, fit_to_site
from numpyro_npimcmc.posterior.stored import model_of, read_padded


class Draw(NamedTuple):
    """One run of the model."""

    sites: dict[str, Any]
    """The latent and deterministic sites that it visited, without padding."""
    observed: dict[str, Any]
    """The values of the sites that it observed."""
    returned: Any
    """What the model returned."""


def get_draws(mcmc: Any) -> Sequence[Draw]:
    """The draws of a run, in the order of ``mcmc.get_samples()``.

    Reading a draw runs the model once in plain JAX, so that it can return any Python object. Sites
    that were summed out, or left out of the samples, are drawn from their prior.
    """
    return _Draws(mcmc)


class _Draws(Sequence[Draw]):
    def __init__(self, mcmc: Any) -> None:
        model, args, kwargs = model_of(mcmc)
        self._model = data.bind(model, args, kwargs)
        self._stored, (self._length,) = read_padded(mcmc.get_samples(), 1)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        number = range(self._length)[index]
        if isinstance(number, range):
            return [self[i] for i in number]
        try:
            return self._replay(number, Mode())
        except Exception:
            with suppress(Exception):  # the model may call methods of pandas on `draw * column`
                return self._replay(number, Mode(keeps_columns=True))
            raise

    def _replay(self, number: int, mode: Mode) -> Draw:
        def look_up(msg: Any) -> Any:
            site = self._stored.get(msg["name"]) if msg["type"] == "sample" else None
            value = None if site is None else site[number]
            return as_count(fit_to_site(None if value is None else jnp.asarray(value), msg))

        with (
            adapted_libraries(mode),
            converting_operands(),
            handlers.block(),
            handlers.trace() as trace,
            handlers.seed(rng_seed=number),
        ):
            returned = Substituting(self._model, look_up)()
        sites, observed = {}, {}
        for name, site in trace.items():
            if site["type"] == "deterministic" or (
                site["type"] == "sample" and not site["is_observed"]
            ):
                sites[name] = site["value"]
            elif site["type"] == "sample" and not site["infer"].get("is_auxiliary"):
                observed[name] = site["value"]
        return Draw(sites, observed, returned)

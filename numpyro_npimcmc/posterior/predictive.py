"""NumPyro's `Predictive` and `log_likelihood`, for dynamic models and padded samples."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.infer
from numpyro import handlers

from numpyro_npimcmc._support import data
from numpyro_npimcmc.model import empty_plates, parts
from numpyro_npimcmc.posterior.forward import run_forward
from numpyro_npimcmc.posterior.stored import read_padded


class Predictive(numpyro.infer.Predictive):
    """:class:`numpyro.infer.Predictive` for dynamic models, with the same arguments.

    Each draw loses its padding before the model sees it, and the results are padded with NaN in
    turn. A site that a draw lacks is sampled from its prior. ``parallel`` has no effect.
    """

    def __call__(self, rng_key: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        def run(function: Any, samples: Any, select: Any, key: Any, infer_discrete: bool) -> Any:
            bound = data.bind(handlers.substitute(function, self.params), args, kwargs)
            stored, _ = read_padded(samples, len(self._batch_shape))
            options = key, infer_discrete, self.condition_deterministic
            return run_forward(bound, stored, self._batch_shape, select, *options)

        def wanted(msg: Any) -> Any:
            if self.return_sites is not None:
                return msg["value"] if msg["name"] in self.return_sites else None
            new = msg["type"] == "deterministic" or msg["name"] not in samples
            return msg["value"] if new else None

        samples = self.posterior_samples
        if self.guide is not None:
            rng_key, key = jax.random.split(rng_key)
            samples = run(self.guide, {}, lambda msg: msg["value"], key, False)
        return run(self.model, samples, wanted, rng_key, self.infer_discrete)


def log_likelihood(
    model: Callable[..., Any],
    posterior_samples: Mapping[str, Any],
    *args: Any,
    parallel: bool = False,
    batch_ndims: int = 1,
    **kwargs: Any,
) -> dict[str, Any]:
    """:func:`numpyro.infer.log_likelihood` for dynamic models, with the same arguments.

    The result is NaN where a draw does not make an observation. ``parallel`` has no effect.
    """

    def log_prob(msg: Any) -> Any:
        observed = msg["type"] == "sample" and msg["is_observed"]
        if not observed:
            return None
        # With a NumPy array, a check of the support would ask for the value of a latent bound.
        value = jnp.asarray(data.observation(msg["name"], msg["value"]))
        if empty_plates.is_empty(msg):
            return empty_plates.empty_log_prob(msg, value)
        return parts.strict(msg["fn"]).log_prob(value)

    stored, batch_shape = read_padded(posterior_samples, batch_ndims)
    return run_forward(data.bind(model, args, kwargs), stored, batch_shape, log_prob)

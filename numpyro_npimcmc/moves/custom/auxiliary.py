"""Auxiliary kernels: how a move draws its auxiliary vector v, and how likely a given one was."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from numpyro_npimcmc.model import continuous
from numpyro_npimcmc.model.wrappers import unwrap
from numpyro_npimcmc.moves.core import Context
from numpyro_npimcmc.moves.custom.functions import Function, Vector

CANDIDATES = 128  # draws from which a `Side` picks one, and estimates its mass


class Auxiliary(Protocol):
    """Densities are with respect to the Lebesgue measure."""

    def size(self, dimension: int) -> int: ...

    def draw(self, context: Context, x: Vector) -> tuple[Vector, float]:
        """A vector and its log density."""

    def log_density(self, context: Context, x: Vector, v: Vector) -> float: ...


def as_auxiliary(name: str, given: Any) -> Auxiliary:
    if isinstance(given, Side):
        return given
    if given is None:
        return Given(lambda x: _Pair(lambda key, x: x[:0], lambda x, v: 0.0, x))
    if isinstance(given, Distribution):
        return Given(lambda x: given if given.shape() else given.expand(x.shape))
    if isinstance(given, tuple) and len(given) == 2 and all(map(callable, given)):
        return Given(lambda x: _Pair(given[0], given[1], x))
    if callable(given):
        return Given(given)
    raise TypeError(
        f"`{name}` must be a NumPyro distribution, a function from x to one, a pair of functions "
        f"`(sample(key, x), log_density(x, v))`, or None, but it is {given!r}."
    )


class _Pair:
    def __init__(self, sample: Callable[..., Any], log_density: Callable[..., Any], x: Any) -> None:
        self.sample = lambda key: sample(key, x)
        self.log_prob = lambda v: log_density(x, v)


class Given:
    """An auxiliary kernel that the user gave.

    :param kernel: a function from x to an object with ``sample`` and ``log_prob``.
    """

    def __init__(self, kernel: Callable[[Any], Any]) -> None:
        self._kernel = kernel
        self._shapes: dict[int, tuple[int, ...]] = {}
        self._draw, self._draw_many = Function(self._sample), Function(self._sample_many)
        self._log_density = Function(self._log_prob)

    def size(self, dimension: int) -> int:
        return math.prod(self._shape(dimension))

    def draw(self, context: Context, x: Vector) -> tuple[Vector, float]:
        noise = np.array([context.rng.gauss() for _ in range(self.size(len(x)))])
        key = np.array([context.rng.getrandbits(32) for _ in range(2)], np.uint32)
        v, log_density = self._draw(context.jit, x, noise, key)
        return v, float(log_density)

    def draw_many(self, context: Context, x: Vector, count: int) -> Vector:
        rng = np.random.default_rng(context.rng.getrandbits(64))
        noise = rng.standard_normal((count, self.size(len(x))))
        return self._draw_many(
            context.jit, x, noise, rng.integers(2**32, size=(count, 2), dtype=np.uint32)
        )[0]

    def log_density(self, context: Context, x: Vector, v: Vector) -> float:
        return float(self._log_density(context.jit, x, v)[0])

    def _shape(self, dimension: int) -> tuple[int, ...]:
        if dimension not in self._shapes:

            def sample(x: Any, key: Any) -> Any:
                return self._kernel(x).sample(jax.random.wrap_key_data(key))

            args = np.zeros(dimension), np.zeros(2, np.uint32)
            with jax.core.eval_context():
                try:
                    v = jax.eval_shape(sample, *args)
                except jax.errors.JAXTypeError:  # it branches on x
                    v = sample(*map(jnp.asarray, args))
            if not jnp.issubdtype(v.dtype, jnp.floating):
                raise TypeError(
                    "Auxiliary variables must be continuous. For a random choice, compare one with "
                    "a threshold, or use `Mixture`."
                )
            self._shapes[dimension] = v.shape
        return self._shapes[dimension]

    def _sample(self, x: Any, noise: Any, key: Any) -> tuple[Any, Any]:
        fn, v = self._kernel(x), None
        if isinstance(fn, Distribution):
            # An exact transport avoids JAX's random generator, which only XLA can run.
            base, shape, _ = unwrap(fn, masks=False)
            if (transport := continuous.transport(base)).exact:
                v = transport.forward(base, noise.reshape(shape))[0]
        v = (fn.sample(jax.random.wrap_key_data(key)) if v is None else v).ravel()
        return v, self._log_prob(x, v)

    def _sample_many(self, x: Any, noise: Any, keys: Any) -> Any:
        return jax.vmap(lambda *row: self._sample(x, *row)[0])(noise, keys)

    def _log_prob(self, x: Any, v: Any) -> Any:
        return jnp.sum(self._kernel(x).log_prob(v.reshape(self._shape(len(x)))))


class Side:
    """A proposal restricted to the side where η rises, or to the side where it falls.

    The mass of a side has no closed form in general. So it draws many candidates, takes one that
    fell on the side, and uses their share as the mass. In the reverse move the old state counts as
    one of the candidates. That is multiple-try Metropolis, and is exact for any number of
    candidates.
    """

    def __init__(self, proposal: Given, eta: Callable[[Any], Any], rises: bool) -> None:
        self._proposal, self._rises, self.size = proposal, rises, proposal.size
        self._change = Function(lambda x, rows: jax.vmap(eta)(rows) * 1.0 - eta(x))

    def draw(self, context: Context, x: Vector) -> tuple[Vector, float]:
        rows = self._proposal.draw_many(context, x, CANDIDATES)
        hits = self._on_side(context, x, rows)
        if not hits.any():
            return x, math.inf  # a rejection
        v = rows[hits.argmax()]
        return v, self._proposal.log_density(context, x, v) - math.log(hits.mean())

    def log_density(self, context: Context, x: Vector, v: Vector) -> float:
        rows = np.vstack([v, self._proposal.draw_many(context, x, CANDIDATES)[1:]])
        hits = self._on_side(context, x, rows)
        return (
            self._proposal.log_density(context, x, v) - math.log(hits.mean())
            if hits[0]
            else -math.inf
        )

    def _on_side(self, context: Context, x: Vector, rows: Vector) -> Vector:
        # A tie belongs to both sides, or a step that leaves η as it is could never be undone.
        (change,) = self._change(context.jit, x, rows)
        return change >= 0 if self._rises else change <= 0

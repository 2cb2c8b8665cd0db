"""Supplies the latent sites inside `numpyro.contrib.control_flow.scan` and `cond`."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from numpyro.ops.pytree import PytreeTrace

from numpyro_npimcmc._support.internals import is_cond
from numpyro_npimcmc._support.limits import Meter
from numpyro_npimcmc.errors import ModelError
from numpyro_npimcmc.model import enumeration
from numpyro_npimcmc.target import Address

if TYPE_CHECKING:
    from numpyro_npimcmc.model.handler import Run

_SUPPLIED = "npimcmc_supplied"


def take_over(run: "Run", msg: Any) -> None:
    if is_cond(msg):
        msg["fn"] = branch
    else:
        msg["fn"] = _Scan(run, msg["fn"])


def branch(condition: Any, if_true: Any, if_false: Any, operand: Any, **_: Any) -> Any:
    """`cond` as a plain ``if``. The branch's sites pass through the handlers like any others."""
    return (if_true if condition else if_false)(operand), PytreeTrace({})


def was_supplied(msg: Any) -> bool:
    return _SUPPLIED in msg["infer"]


class _Scan:
    """Keeps the loop a `lax.scan`, and scans over the coordinates of its sites too.

    NumPyro sends the stacked sites through the handlers afterwards, where they are scored like
    observations. So the loop's own terms leave out the priors' densities.
    """

    def __init__(self, run: "Run", scan: Callable[..., Any]) -> None:
        self._run, self._scan = run, scan

    def __call__(
        self, f: Any, init: Any, xs: Any, length: Any, reverse: bool, **options: Any
    ) -> Any:
        length = len(jax.tree.leaves(xs)[0]) if length is None else int(length)
        found: dict[str, tuple[tuple[int, ...], bool]] = {}

        def scan(coordinates: dict[str, Any]) -> Any:
            return self._loop(f, init, (xs, coordinates), length, reverse, options, found)

        if options.get("enum"):
            return self._scan(f, init, xs, length, reverse, **_supplying(options, _refuse))
        jax.eval_shape(lambda: scan({})[0])  # a dry run finds the sites
        coordinates = {
            name: self._run.read(name, (length, *shape), is_discrete)
            for name, (shape, is_discrete) in found.items()
        }
        carry, (trace, (ys, terms, edges, integers, halves)) = scan(coordinates)
        for name, each in halves.items():
            self._run.watch_count(name, jnp.max(each, initial=0))
        for term in terms:
            ((name, of_each_step),) = term.items()
            self._run.add_factor(name, of_each_step)
        self._run.edges += edges
        self._run.integers += integers
        return carry, (trace, ys)

    def _loop(
        self, f: Any, init: Any, xs: Any, length: int, reverse: bool, options: Any, found: Any
    ) -> Any:
        current: list[Any] = []

        def body(carry: Any, inputs: Any) -> Any:
            step = self._run.nested(_Step(inputs[1], found))
            halves: dict[str, Any] = {}
            step.watch_count = halves.__setitem__  # type: ignore[assignment]
            current[:] = step, get_opaque_trace_state()
            carry, y = f(carry, inputs[0])
            # One dict for all terms would lose their order, since JAX sorts the keys.
            terms = [{name: term} for name, term in zip(step.term_sites, step.terms, strict=True)]
            return carry, (y, terms, step.edges, step.integers, halves)

        def supply(msg: Any) -> Any:
            if msg["value"] is not None:
                return None
            if get_opaque_trace_state() != current[1]:
                _refuse(msg)
            msg["infer"] = msg["infer"] | {_SUPPLIED: True}
            return current[0].draw(msg, scored_later=True)

        return self._scan(body, init, xs, length, reverse, **_supplying(options, supply))


def _supplying(options: dict[str, Any], supply: Callable[[Any], Any]) -> dict[str, Any]:
    return options | {"substitute_stack": [*options["substitute_stack"], ("substitute", supply)]}


def _refuse(msg: Any) -> None:
    if msg["value"] is None and not enumeration.is_marked(msg):
        raise ModelError(
            f"Latent site {msg['name']!r} is in control flow nested in a `scan`, or in a `scan` of "
            "a model with enumeration. Neither is supported. Write that `scan` as a Python loop."
        )


class _Step:
    """The backend of one step. Without coordinates, it notes which ones are asked for."""

    precise = False

    def __init__(self, coordinates: dict[str, Any], found: dict[str, Any]) -> None:
        self.meter = Meter(None)  # the outer run measures the stacked sites
        self._coordinates, self._found = coordinates, found

    def running(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def read(self, keys: Sequence[Address], shape: tuple[int, ...]) -> Any:
        if keys and keys[0].site in self._coordinates:
            return self._coordinates[keys[0].site]
        if keys:
            self._found[keys[0].site] = shape, keys[0].discrete
        return jnp.zeros(shape)

    def call(self, function: Callable[..., Any], *args: Any, opaque: bool = False) -> Any:
        return function(*args)

    def peek(self, x: Any) -> Any:
        raise NotImplementedError("a traced step has no values")

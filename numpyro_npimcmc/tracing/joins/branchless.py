"""Python's own functions of draws, in forms that do not fork: indexing, sorting, and the like.

Each returns `NotImplemented` where only Python's will do.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from numpyro_npimcmc.ir.ops import INT
from numpyro_npimcmc.tracing.joins import hosted, stacks
from numpyro_npimcmc.tracing.joins.hosted import Hosted, is_dynamic, is_host
from numpyro_npimcmc.tracing.traced import Traced

MAX_ITEMS, MAX_RECORDS = 200, 40


def item(items: Sequence[Any], index: Any) -> Any:
    pick = _picker(items) if len(items) > 1 else None
    if pick is None or not hosted.is_within(index, len(items)):
        return NotImplemented
    return pick(index)


def _picker(items: Sequence[Any]) -> Callable[[Any], Any] | None:
    """For numbers that are alike, or tuples of such."""
    if {*map(type, items)} == {tuple} and len({*map(len, items)}) == 1:
        columns: Any = [_picker(column) for column in zip(*items, strict=True)]
        return (lambda index: tuple(pick(index) for pick in columns)) if all(columns) else None
    combine = _combiner(items)
    if combine is None:
        return None
    array = stacks.as_array(items)
    return functools.partial(combine, _item, list(items) if array is None else array)


def selection(array: Any, index: Any) -> Any:
    """``array[chosen]`` or ``array[:, chosen]``, for a list. NumPy's result is a copy too."""
    if type(array) is not np.ndarray:
        return NotImplemented
    *leading, chosen = index if type(index) is tuple and index else [index]
    is_plain = all(type(x) is slice and x == slice(None) for x in leading)
    if not (type(chosen) is list and is_plain and any(map(is_dynamic, chosen)) and is_host(array)):
        return NotImplemented
    if not all(hosted.is_within(i, array.shape[len(leading)]) for i in chosen):
        return NotImplemented
    return hosted.compute(_taker(len(leading)), array, chosen)


def with_item(items: list[Any], index: Any, value: Any) -> Any:
    combine = _combiner([*items, value]) if len(items) > 1 else None
    if combine is None or not hosted.is_within(index, len(items)):
        return NotImplemented
    is_alike = hosted.number_of(value) == hosted.number_of(items[0])
    if not is_alike or (array := stacks.as_array(items)) is None:
        return combine(_with_item, items, index, value)
    return stacks.as_list(combine(_with_element, array, index, value), items[0])


def _ordering(function: Callable[..., Any], *args: Any, reverse: Any = False, **others: Any) -> Any:
    items = args if len(args) > 1 else args[0]
    if (type(items) is Traced and len(items.shape) == 1) or type(items) is range:
        items = list(items)
    if type(items) not in (list, tuple) or not items or others.keys() - {"key"}:
        return NotImplemented
    if (key := others.get("key")) is not None or type(items[0]) is tuple:
        return _ordering_by(function, items, key, bool(reverse))
    combine = _combiner(items, mixes=True) if any(map(is_dynamic, items)) else None
    if combine is None or any(hosted.number_of(x).aval.shape for x in items):
        return NotImplemented
    result = combine(function, list(items))
    return result[::-1] if reverse else result


def _ordering_by(function: Callable[..., Any], items: Any, key: Any, reverse: bool) -> Any:
    """Of equal items Python keeps the order, and takes the first."""
    if len(items) > MAX_RECORDS or (pick := _picker(items)) is None:
        return NotImplemented
    keys = list(map(key, items) if key else items)
    rows = [x if type(x) is tuple else (x,) for x in keys]
    columns = list(map(list, zip(*rows, strict=False)))
    scalars = all(
        _combiner(column) and not hosted.number_of(column[0]).aval.shape for column in columns
    )
    draws = any(type(x) is Traced and not x.constant for row in rows for x in row)
    if scalars and draws and len({*map(len, rows)}) == 1:
        descending = reverse or function is _max
        order = _in_jax(_descending if descending else _ascending, *columns)
        return list(map(pick, order)) if function is _sorted else pick(order[0])
    places, by_key = range(len(items)), keys.__getitem__  # the key must not be called again
    if function is _sorted:
        return [items[i] for i in sorted(places, key=by_key, reverse=reverse)]
    return items[(max if function is _max else min)(places, key=by_key)]


def _count(items: list[Any], value: Any) -> Any:
    everything = [*items, value]
    if not any(map(is_dynamic, everything)) or {x.__class__ for x in everything} != {int}:
        return NotImplemented
    combine = _combiner(everything) if items else None
    return combine(_matches, list(items), value) if combine else NotImplemented


def _bincount(labels: Any, weights: Any = None, minlength: Any = 0) -> Any:
    """Forks only on the length of the result."""
    items = labels if type(labels) is list else [labels]
    if weights is not None or not any(map(is_dynamic, items)):
        return NotImplemented
    if type(labels) is list and all(type(x) is Traced or is_host(x) for x in items):
        array = stacks.as_array(items)
        labels = hosted.compute(jnp.stack, items) if array is None else array
    if (
        type(labels) is list
        or getattr(labels, "ndim", 0) != 1
        or labels.dtype.kind != "i"
        or not labels.size
    ):
        return NotImplemented
    length = operator.index(hosted.compute(_num_bins, labels, minlength, python=True))
    if not 0 < length * labels.size <= hosted.MAX_OPERAND:  # NumPy refuses a negative label
        return NotImplemented
    return hosted.compute(_counts, labels, np.arange(length))


def joined(parts: Any) -> Any:
    """``np.r_[parts]``, for numbers and vectors."""
    is_plain = type(parts) is tuple and all(
        is_host(x) and hosted.number_of(x).aval.ndim <= 1 for x in parts
    )
    if not (is_plain and any(map(is_dynamic, parts))):
        return NotImplemented
    return hosted.numpys("hstack", list(parts))


def _sort(items: list[Any], **options: Any) -> Any:
    result = _ordering(_sorted, items, **options)
    if result is not NotImplemented:
        items[:], result = result, None
    return result


def _cast(kind: Any, x: Any, *others: Any, **options: Any) -> Any:
    if others or options or not is_dynamic(x) or (number := hosted.number_of(x)).aval.shape:
        return NotImplemented
    if type(x) is Hosted:
        exact = number.aval.dtype.kind != "f" or kind is float
        return hosted.compute(_CASTS[kind], x, python=True) if exact else NotImplemented
    if kind is int and number.aval.dtype.kind == "i":
        return Hosted(int, x._trace.alias(x, jax.core.ShapedArray((), INT)))
    return NotImplemented


def _math(function: Callable[..., Any], holds: Callable[[Any], Any], *args: Any) -> Any:
    if len(args) != 1 or type(args[0]) is not Hosted or args[0].kind is np.ndarray:
        return NotImplemented
    traceable = is_dynamic(args[0]) and holds(args[0])  # or else Python raises an error
    return hosted.compute(function, args[0], python=True) if traceable else NotImplemented


def _numpys(name: str, *args: Any, **kwargs: Any) -> Any:
    if name == "asarray" and hosted.is_already_array(*args, **kwargs):
        return args[0]
    return hosted.numpys(name, *args, **kwargs)


def _combiner(items: Sequence[Any], mixes: bool = False) -> Callable[..., Any] | None:
    """How to apply a function to items that are all alike, if they are.

    :param mixes: whether Python's numbers may pass for JAX's.
    """
    if len(items) > MAX_ITEMS or not all(is_host(x) or isinstance(x, jax.Array) for x in items):
        return None
    numbers = set(map(hosted.number_of, items))
    if len(numbers) == 1 and (kind := numbers.copy().pop().kind) not in (None, np.ndarray):
        return functools.partial(hosted.compute, python=not issubclass(kind, np.generic))
    jaxs = [number for number in numbers if number.kind is None]
    if jaxs and (mixes or len(jaxs) == len(numbers)):
        widest = jaxs[0]._replace(smooth=True)
        return (
            _in_jax if all(widest.widens(n) and n.kind is not np.ndarray for n in numbers) else None
        )
    return None


def _in_jax(function: Callable[..., Any], *args: Any) -> Any:
    args = hosted.for_jax(args)
    recorder = next(x for x in jax.tree.leaves(args) if type(x) is Traced)._trace
    return recorder.operate(function, *args)


def _item(items: Any, index: Any) -> Any:
    return (jnp.stack(items) if type(items) is list else items).at[index].get(mode="clip")


def _with_element(array: Any, index: Any, value: Any) -> Any:
    return array.at[index].set(value, mode="clip")


def _with_item(items: list[Any], index: Any, value: Any) -> list[Any]:
    index = jnp.where(index < 0, index + len(items), index)
    return [jnp.where(index == i, value, old) for i, old in enumerate(items)]


def _sorted(items: list[Any]) -> list[Any]:
    return list(jnp.sort(jnp.stack(items)))


def _ascending(*columns: list[Any]) -> list[Any]:
    order = jnp.argsort(jnp.stack(columns[-1]))
    for column in reversed(columns[:-1]):
        order = order[jnp.argsort(jnp.stack(column)[order])]
    return list(order)


def _descending(*columns: list[Any]) -> list[Any]:
    last = len(columns[0]) - 1
    return [last - i for i in reversed(_ascending(*(column[::-1] for column in columns)))]


def _matches(items: list[Any], value: Any) -> Any:
    return jnp.sum(jnp.stack(items) == value)


def _num_bins(labels: Any, least: Any) -> Any:
    return jnp.where((labels.min() < 0) | (least < 0), 0, jnp.maximum(labels.max() + 1, least))


def _counts(labels: Any, bins: Any) -> Any:
    return jnp.sum(bins[:, None] == labels, 1)


@functools.cache
def _taker(axis: int) -> Callable[..., Any]:
    return lambda array, chosen: jnp.take(array, jnp.stack(chosen), axis, mode="wrap")


def _max(items: list[Any]) -> Any:
    return functools.reduce(lambda a, b: jnp.where(b > a, b, a), items)


def _min(items: list[Any]) -> Any:
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), items)


_CASTS = {kind: operator.methodcaller("astype", kind) for kind in (int, float)}
_NUMPYS = (
    "abs all any append argmax argmin array asarray concatenate copy count_nonzero cumsum diff dot "
    "exp hstack log log1p max maximum mean min minimum sort sqrt sum where"
)

FORMS: dict[Any, Callable[..., Any]] = {
    sorted: functools.partial(_ordering, _sorted),
    max: functools.partial(_ordering, _max),
    min: functools.partial(_ordering, _min),
    np.bincount: _bincount,
    list.count: _count,
    list.sort: _sort,
    int: functools.partial(_cast, int),
    float: functools.partial(_cast, float),
    math.exp: functools.partial(_math, jnp.exp, lambda x: x < 700),
    math.lgamma: functools.partial(_math, gammaln, lambda x: x > 0),
    math.log: functools.partial(_math, jnp.log, lambda x: x > 0),
    math.sqrt: functools.partial(_math, jnp.sqrt, lambda x: x >= 0),
    **{getattr(np, name): functools.partial(_numpys, name) for name in _NUMPYS.split()},
}

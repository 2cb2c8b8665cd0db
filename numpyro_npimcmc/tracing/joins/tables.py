"""Describes pandas' tables by their contents, and its iterators by how they were made."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from numpyro_npimcmc._support.reach import package_of
from numpyro_npimcmc.tracing.joins.description import Undescribable

MAX_INTERVALS = 5000  # of a table that the model makes itself, since each join reads all of it

ITERATING_METHODS = "items", "iterrows", "itertuples"


class Recipe:
    """A call of one of pandas' methods, whose result depends on nothing but the arguments.

    The result may have copied the table or may still look at it, so both the table as it was and
    the table as it is now belong in a description.
    """

    def __init__(self, method: str, table: Any, *args: Any) -> None:
        self.method, self.table, self.args = method, table, args
        self.original = table.copy() if is_table(table) and table.size <= MAX_INTERVALS else None


class TableIterator:
    """One of pandas' iterators. Its state is its recipe, and the count of its items so far."""

    def __init__(self, iterator: Iterator[Any], recipe: Recipe) -> None:
        self._iterator, self.recipe, self.count = iter(iterator), recipe, 0

    def __iter__(self) -> "TableIterator":
        return self

    def __next__(self) -> Any:
        self.count += 1
        return next(self._iterator)


def is_pandas(x: Any) -> bool:
    return package_of(type(x).__module__) == "pandas"


def is_table(x: Any) -> bool:
    """A subclass of the user's may hold more, and so does not count."""
    pandas = sys.modules.get("pandas")
    return (
        pandas is not None
        and is_pandas(x)
        and isinstance(x, (pandas.Series, pandas.DataFrame, pandas.Index))
    )


def contents(x: Any) -> list[Any]:
    """All that one of pandas' objects holds, in terms of simpler ones."""
    pandas, kind = sys.modules["pandas"], type(x)
    if isinstance(x, tuple) and hasattr(x, "_fields"):  # `itertuples` makes a new class each time
        return [kind.__name__, x._fields, *x]
    if x is pandas.NA or x is pandas.NaT or kind in (pandas.Timestamp, pandas.Timedelta):
        return [kind, repr(x), getattr(x, "unit", None), getattr(x, "fold", None)]
    if not is_table(x):
        raise Undescribable(f"a {kind.__name__}")
    if x.size > MAX_INTERVALS:
        raise Undescribable(f"a {kind.__name__} of more than {MAX_INTERVALS} cells")
    if isinstance(x, pandas.Index):
        return [kind, list(x.names), repr(getattr(x, "freq", None)), *_values(x)]
    own = {name: value for name, value in vars(x).items() if not name.startswith("_")}
    common = [kind, own, x.attrs, *contents(x.index)]
    if kind is pandas.Series:
        return [*common, x.name, *_values(x)]
    return [*common, *contents(x.columns), *(y for _, column in x.items() for y in _values(column))]


def _values(column: Any) -> list[Any]:
    """Numbers are given as the array that holds them, so that shared memory is seen."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return [column.to_numpy()]
    categories = contents(dtype.categories) if hasattr(dtype, "categories") else []
    return [str(dtype), getattr(dtype, "ordered", None), categories, column.tolist()]

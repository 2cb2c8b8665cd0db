"""Reads the support of a discrete site off a graph in which its coordinates are held."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.graph import Node, ancestors
from numpyro_npimcmc.ir.separation import Inseparable

MAX_VALUES = 128  # in the support of a site, for all of them to be tried


class TooLarge(Inseparable):
    """Trying every value would cost too much."""


class Support(NamedTuple):
    values: range  # no element has a weight above zero at any other
    wanted: Node  # the values that the coordinates encode
    value: Node  # the site, which is the same wherever that is in the support


def find_support(outputs: Iterable[Node], coordinates: Node) -> Support:
    """From the test that ``discrete.draw`` makes of a held value.

    :raises Inseparable: unless the support has bounds that are constants.
    """
    for node in ancestors(outputs):
        if node.op is ops.WHERE and node.inputs[1].made_by("truncate"):
            test, wanted, _ = node.inputs
            inputs = [x for x in ancestors([wanted]) if x.op is None and x.value is None]
            if inputs == [coordinates]:
                low, high = _bounds(test, wanted)
                if math.isinf(high - low) or high < low:
                    break
                if high - low >= MAX_VALUES:
                    raise TooLarge
                return Support(range(math.floor(low), math.ceil(high) + 1), wanted, node)
    raise Inseparable


def _bounds(test: Node, x: Node) -> tuple[float, float]:
    """An interval outside of which no element of ``x`` passes the test."""
    name = test.op and test.op.name
    if name in ("and", "or"):
        lows, highs = zip(*(_bounds(part, x) for part in test.inputs), strict=True)
        return (max(lows), min(highs)) if name == "and" else (min(lows), max(highs))
    if name in ("eq", "ge", "le"):
        for (side, other), relation in zip(
            (test.inputs, test.inputs[::-1]),
            (name, {"ge": "le", "le": "ge"}.get(name)),
            strict=True,
        ):
            while side.made_by("to_float") or side.made_by("to_single"):
                side = side.inputs[0]
            if side is x and other.value is not None:
                low = -math.inf if relation == "le" else float(other.value.min())
                return low, math.inf if relation == "ge" else float(other.value.max())
    return -math.inf, math.inf

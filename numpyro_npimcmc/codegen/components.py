"""Finds the components of a sum, such as the pulses of a signal or the planets of a star.

A component is a long array that is expensive to compute from a few numbers. Each gets a loop of its
own, whose results ``memo`` keeps. That choice affects speed alone.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence

from numpyro_npimcmc.codegen import cost, elements, vector_math
from numpyro_npimcmc.codegen.loops import MIN_VECTORISED, axis_order
from numpyro_npimcmc.ir.graph import Node
from numpyro_npimcmc.ir.ops import Kind
from numpyro_npimcmc.ir.sizes import Dim, Shape, typical

MIN_COST = 0.2  # microseconds; a cheaper component is computed as fast as it is looked up
COST_OF_KEY = 0.01  # microseconds of computing that justify one more element in a key

_EXPENSIVE = vector_math.FORMS.keys() | elements.SCALAR
_NOTHING = frozenset[Node]()


def find(
    nodes: Sequence[Node], fixed: Collection[Node], exact: Collection[Node]
) -> dict[Node, Hashable]:
    """For each node that is part of a component, a label of that component.

    There are components only where the graph shows that there may be several: as the rows of an
    array, as terms that are combined, or as turns of a loop that hand arrays on in registers.

    :param fixed: the nodes that are the same in every call.
    :param exact: the nodes that get the C library in place of the vector forms.
    """
    sources, are_combined = _trace_sources(nodes, fixed)
    has_siblings = are_combined or any(_is_register(x) and x not in fixed for x in nodes)
    return {
        node: members[0]
        for members in _gather(sources)
        if (has_siblings or row_axis(members) is not None) and pays(members, fixed, exact)
        for node in members
    }


def operands_of(members: Sequence[Node]) -> list[Node]:
    inside = set(members)
    return [*{x: None for node in members for x in node.inputs if x not in inside}]


def row_axis(members: Sequence[Node]) -> int | None:
    """The axis along which the nodes are many components that differ only in a few numbers."""
    shape = members[0].shape
    axes = [axis for axis in axis_order(shape) if shape[axis] != 1]
    if len(axes) != 2 or typical(shape[axes[1]]) < MIN_VECTORISED:
        return None
    spans = {tuple(spans_axis(x, shape, axis) for axis in axes) for x in operands_of(members)}
    return axes[0] if (True, False) in spans and (True, True) not in spans else None


def spans_axis(x: Node, shape: Shape, axis: int) -> bool:
    """Whether an operand of a loop over ``shape`` has elements of its own along that axis."""
    from_end = len(shape) - axis
    return len(x.shape) >= from_end and x.shape[-from_end] != 1


def pays(members: Sequence[Node], fixed: Collection[Node], exact: Collection[Node]) -> bool:
    """Whether to keep the results of one loop over these nodes."""
    shape, axis = members[0].shape, row_axis(members)
    rows: Dim = 1 if axis is None else shape[axis]
    key_size = sum(
        1 if axis is not None and spans_axis(x, shape, axis) else typical(x.size)
        for x in operands_of(members)
        if x not in fixed
    )
    each = typical(cost.compiled(members, exact)) / typical(rows)
    return bool(each >= MIN_COST + COST_OF_KEY * key_size)


def _trace_sources(
    nodes: Sequence[Node], fixed: Collection[Node]
) -> tuple[dict[Node, frozenset[Node]], bool]:
    """The varying operands from which each node that could be in a component is computed.

    Also returns whether some node combines two expensive arrays that have different sources.
    """
    sources: dict[Node, frozenset[Node]] = {}
    of_expensive: dict[Node, frozenset[Node]] = {}  # the sources of its expensive ancestors
    are_combined = False
    for node in nodes:
        if node.op is None or node.op.kind is not Kind.ELEMENTWISE or node in fixed:
            continue
        if typical(node.size) < MIN_VECTORISED:
            continue
        varying = [x for x in node.inputs if x not in fixed]
        inside = [x for x in varying if x in sources and x.shape == node.shape]
        outside = [x for x in varying if x not in inside]
        if not all(_can_be_in_key(x, node.shape) for x in outside):
            continue
        inherited = _NOTHING.union(*(of_expensive[x] for x in inside))
        if inside and all(of_expensive[x] != inherited for x in inside):
            are_combined = True
            continue
        sources[node] = _NOTHING.union(outside, *(sources[x] for x in inside))
        of_expensive[node] = sources[node] if node.op.name in _EXPENSIVE else inherited
    return sources, are_combined


def _gather(sources: dict[Node, frozenset[Node]]) -> list[list[Node]]:
    """Expensive nodes with the same sources go together, with all that only they need."""
    members = defaultdict[Hashable, list[Node]](list)
    needed_by = defaultdict[Node, set[Hashable]](set)
    for node in reversed(sources):
        assert node.op is not None
        if len(needed_by[node]) == 1:
            (label,) = needed_by[node]
        elif node.op.name in _EXPENSIVE:
            label = node.shape, sources[node]
        else:
            continue
        members[label].append(node)
        for x in node.inputs:
            if x.shape == node.shape:
                needed_by[x].add(label)
    return list(members.values())


def _can_be_in_key(x: Node, shape: Shape) -> bool:
    """Whether it is one number for the whole loop or for each row, or comes from a register."""
    return x.size == 1 or not spans_axis(x, shape, axis_order(shape)[-1]) or _is_register(x)


def _is_register(x: Node) -> bool:
    """Whether it is an array that an earlier block has computed. Coordinates are diffuse."""
    while x.made_by("reshape"):
        (x,) = x.inputs
    is_input = x.op is None and x.value is None
    return is_input and not x.is_diffuse and typical(x.size) >= MIN_VECTORISED

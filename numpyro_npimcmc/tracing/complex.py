"""How equations on complex numbers become real nodes. See :mod:`numpyro_npimcmc.ir.complex`."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Var, jaxpr_as_fun

from numpyro_npimcmc._support import internals
from numpyro_npimcmc.ir import ops
from numpyro_npimcmc.ir.complex import SLOPES, Complex, Real, evaluate
from numpyro_npimcmc.ir.graph import Graph, Node
from numpyro_npimcmc.ir.marks import MarkedGraph
from numpyro_npimcmc.ir.ops import BOOL, COMPLEX, FLOAT, PLAIN, widened
from numpyro_npimcmc.ir.ties import rounded
from numpyro_npimcmc.tracing import derivatives, linalg, translate
from numpyro_npimcmc.tracing.rules import OTHER_TYPES, RULES
from numpyro_npimcmc.tracing.symbolic import from_jax

AnyRule = TypeVar("AnyRule", bound=Callable[..., Any])


def _rule(*names: str) -> Callable[[AnyRule], AnyRule]:
    """Registers a rule, which gets and gives a :class:`Complex` in place of each complex node."""

    def register(function: AnyRule) -> AnyRule:
        OTHER_TYPES.update(dict.fromkeys(names, functools.partial(_apply, function)))
        return function

    return register


def _apply(function: Callable[..., Any], graph: Graph, eqn: Any, *args: Node) -> list[Node] | None:
    if any(widened(v.aval.dtype) not in (*PLAIN, COMPLEX) for v in (*eqn.invars, *eqn.outvars)):
        return None
    operands = [Complex.of_parts(graph, *graph.split(x)) if x.dtype == COMPLEX else x for x in args]
    results = function(graph, eqn, *operands) or _left_to_jax(graph, eqn, *operands)
    return [
        graph.join(*y.parts, shape=from_jax(v.aval.shape)) if isinstance(y, Complex) else y
        for y, v in zip(_listed(results), eqn.outvars, strict=True)
    ]


def _rounded(graph: Graph, eqn: Any, z: Complex) -> Complex:
    """A result that takes countably many values gets JAX's precision, since it can be in a tie."""
    return Complex.of_parts(graph, *(rounded(graph, _on_reals(eqn), x, [x]) for x in z.parts))


def _listed(results: Any) -> Sequence[Any]:
    return results if isinstance(results, Sequence) else [results]


def _promoted(graph: Graph, x: Node | Complex) -> Complex:
    if isinstance(x, Complex):
        return x
    real = x if x.dtype == FLOAT else graph.each(ops.TO_FLOAT, x, dtype=FLOAT)
    return Complex.of_parts(graph, real, graph.constant(0.0))


def _is_complex(aval: Any) -> bool:
    return bool(widened(aval.dtype) == COMPLEX)


def _real_aval(aval: Any) -> Any:
    return aval.update(dtype=jnp.finfo(aval.dtype).dtype) if _is_complex(aval) else aval


def _on_reals(eqn: Any, **params: Any) -> Any:
    """The same equation on one part of its operands, for the rule for real numbers."""
    invars, outvars = ([Var(_real_aval(v.aval)) for v in vs] for vs in (eqn.invars, eqn.outvars))
    return SimpleNamespace(
        primitive=eqn.primitive, params=eqn.params | params, invars=invars, outvars=outvars
    )


# Any primitive


def _as_parts(values: Sequence[Any]) -> list[Any]:
    """JAX's arrays, with a pair of parts in place of each complex one."""
    return [(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in values]


def _from_parts(values: Sequence[Any]) -> list[Any]:
    return [lax.complex(*x) if isinstance(x, tuple) else x for x in values]


def _through_jax(
    graph: Graph,
    eqn: Any,
    operands: Sequence[Any],
    function: Callable[..., Sequence[Any]],
    add: Callable[..., Sequence[Node]] = translate.translate,
) -> list[Any]:
    """Adds a JAX function that does what the equation does, but takes and gives pairs of parts.

    :param add: takes the graph, the function's jaxpr and its inputs.
    """
    avals = [_real_aval(v.aval) for v in eqn.invars]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    pairs = [(x, x) if isinstance(z, Complex) else x for x, z in zip(shapes, operands, strict=True)]
    with jax.core.eval_context():
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*pairs)
    inputs = [x for z in operands for x in (z.parts if isinstance(z, Complex) else [z])]
    nodes = jax.tree.unflatten(jax.tree.structure(results), add(graph, jaxpr, inputs))
    return [Complex.of_parts(graph, *y) if isinstance(y, tuple) else y for y in nodes]


def _bind(eqn: Any, *args: Any) -> list[Any]:
    """The equation, on pairs of parts."""
    params = eqn.primitive.get_bind_params(eqn.params)
    results = eqn.primitive.bind(*_from_parts(args), **params)
    return _as_parts(results if eqn.primitive.multiple_results else [results])


_PRIMITIVES = [*vars(jax.extend.core.primitives).values(), *vars(lax.linalg).values()]


@_rule(*(x.name for x in _PRIMITIVES if isinstance(x, jax.extend.core.Primitive)))
@_rule(internals.PURE_CALLBACK)
def _left_to_jax(graph: Graph, eqn: Any, *operands: Any) -> list[Any]:
    """A call to JAX that takes and gives real arrays, so that machine code can make it."""

    def call(graph: Graph, jaxpr: Any, inputs: Sequence[Node]) -> Sequence[Node]:
        (jitted,) = jaxpr.eqns
        results = translate.opaque_call(graph, jitted, inputs)
        if isinstance(graph, MarkedGraph):
            return derivatives.marked(graph, jitted, inputs, results, translate.translate)
        return results

    return _through_jax(graph, eqn, operands, jax.jit(functools.partial(_bind, eqn)), call)


# Elementwise


@_rule("complex")
def _complex(graph: Graph, eqn: Any, real: Node, imag: Node) -> Complex:
    return Complex.of_parts(graph, real, imag)


@_rule("real", "imag")
def _part(graph: Graph, eqn: Any, z: Complex) -> Node:
    return z.parts[eqn.primitive.name == "imag"]


@_rule("convert_element_type")
def _convert(graph: Graph, eqn: Any, z: Node | Complex) -> Any:
    aval, z = eqn.outvars[0].aval, _promoted(graph, z)
    if aval.dtype == BOOL:
        return z.is_zero().map(ops.NOT).node
    return z if _is_complex(aval) else RULES[eqn.primitive.name](graph, _on_reals(eqn), z.real.node)


@_rule("abs")
def _abs(graph: Graph, eqn: Any, z: Complex) -> Node:
    size = abs(z).node
    return rounded(graph, eqn, size, [size])


@_rule("eq", "ne")
def _compare(graph: Graph, eqn: Any, z: Complex, w: Complex) -> Node:
    name, real = eqn.primitive.name, _on_reals(eqn)
    tests: Any = [RULES[name](graph, real, *pair) for pair in zip(z.parts, w.parts, strict=True)]
    return graph.each("and" if name == "eq" else "or", *tests)


def _sign(z: Complex) -> Complex:
    size = z.is_zero().choose(1, abs(z))
    return Complex(z.real / size, z.imag / size)


_FUNCTIONS: dict[str, Callable[..., Complex]] = {
    **{name: functools.partial(evaluate, name) for name in SLOPES},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "add_any": operator.add,
    "conj": Complex.conjugate,
    "one_minus_square": lambda z: (z + 1) * (1 - z),
    "sign": _sign,
    "square": lambda z: z * z,
}


@_rule(*_FUNCTIONS)
def _function(graph: Graph, eqn: Any, *operands: Node | Complex) -> Complex:
    result = _FUNCTIONS[eqn.primitive.name](*(_promoted(graph, x) for x in operands))
    return _rounded(graph, eqn, result)


@_rule("integer_pow")
def _integer_pow(graph: Graph, eqn: Any, z: Complex) -> Complex:
    exponent, factors = eqn.params["y"], []
    for place, bit in enumerate(reversed(bin(abs(exponent))[2:])):
        z = z * z if place else z
        factors += [z] * (bit == "1")
    result = functools.reduce(operator.mul, factors) if factors else z.constant(1)
    return _rounded(graph, eqn, 1 / result if exponent < 0 else result)


# Linear primitives


@_rule("copy", "device_put", "name", "optimization_barrier", "stage", "stop_gradient", "select_n")
@_rule("broadcast_in_dim", "concatenate", "empty", "pad", "reshape", "rev", "slice", "split")
@_rule("squeeze", "stack", "tile", "transpose", "unstack", "cumsum", "reduce_sum")
@_rule("dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add")
def _part_by_part(graph: Graph, eqn: Any, *operands: Any) -> list[Any] | None:
    results = []
    for i, name in enumerate(["real", "imag"]):
        fill = eqn.params.get("fill_value")
        real = _on_reals(eqn) if fill is None else _on_reals(eqn, fill_value=getattr(fill, name))
        parts = [z.parts[i] if isinstance(z, Complex) else z for z in operands]
        if (result := RULES[eqn.primitive.name](graph, real, *parts)) is None:
            return None
        results.append(_listed(result))
    return [
        Complex.of_parts(graph, *parts) if _is_complex(v.aval) else parts[0]
        for v, *parts in zip(eqn.outvars, *results, strict=True)
    ]


@_rule("iota")
def _iota(graph: Graph, eqn: Any) -> Complex:
    counts: Any = RULES["iota"](graph, _on_reals(eqn))
    return _promoted(graph, counts)


@_rule("dot_general")
def _dot(graph: Graph, eqn: Any, z: Node | Complex, w: Node | Complex) -> Complex | None:
    def dot(a: Real, b: Real) -> Real:
        factors = (
            graph.broadcast(x.node, from_jax(v.aval.shape))
            for x, v in zip((a, b), eqn.invars, strict=True)
        )
        product: Any = RULES["dot_general"](graph, _on_reals(eqn), *factors)
        return Real(graph, product)

    if not _is_complex(eqn.outvars[0].aval):
        return None
    z, w = _promoted(graph, z), _promoted(graph, w)
    real = dot(z.real, w.real) - dot(z.imag, w.imag)
    return Complex(real, dot(z.real, w.imag) + dot(z.imag, w.real))


_LINEAR_ALGEBRA: dict[str, Callable[..., Sequence[Node] | None]] = {
    "custom_linear_solve": linalg.linear_solve,
    "lu": linalg.lu,
    "triangular_solve": linalg.solve_complex_triangular,
}


@_rule(*_LINEAR_ALGEBRA)
def _linear_algebra(graph: Graph, eqn: Any, *operands: Any) -> Sequence[Node] | None:
    """These rules take and give complex nodes."""
    nodes = [
        graph.join(*z.parts, shape=z.real.node.shape) if isinstance(z, Complex) else z
        for z in operands
    ]
    return _LINEAR_ALGEBRA[eqn.primitive.name](graph, eqn, *nodes)


# Loops and branches


def _scan_by_parts(step: Callable[..., Any], carry: Any, xs: Any, **options: Any) -> Any:
    """A scan over lists of arrays and pairs of parts. ``step`` sees them as complex arrays."""

    def by_parts(carry: Any, x: Any) -> Any:
        return tuple(map(_as_parts, step(_from_parts(carry), _from_parts(x))))

    return lax.scan(by_parts, list(carry), list(xs), **options)


def _products(z: Any, reverse: bool = False) -> tuple[Any, Any]:
    """The product along the first axis, and the running products."""
    one = jnp.ones(z.shape[1:], z.dtype)
    (total,), (running,) = _scan_by_parts(
        lambda carry, x: [[carry[0] * x[0]]] * 2, _as_parts([one]), _as_parts([z]), reverse=reverse
    )
    return total, running


@_rule("cumprod")
def _cumprod(graph: Graph, eqn: Any, z: Complex) -> list[Any]:
    axis = eqn.params["axis"]

    def function(parts: Any) -> list[Any]:
        _, running = _products(jnp.moveaxis(lax.complex(*parts), axis, 0), eqn.params["reverse"])
        return [tuple(jnp.moveaxis(x, 0, axis) for x in running)]

    return _through_jax(graph, eqn, [z], function)


@_rule("reduce_prod")
def _product(graph: Graph, eqn: Any, z: Complex) -> list[Any]:
    axes = eqn.params["axes"]

    def function(parts: Any) -> list[Any]:
        moved = jnp.moveaxis(lax.complex(*parts), axes, range(len(axes)))
        length = math.prod(moved.shape[: len(axes)])
        return [_products(moved.reshape(length, *eqn.outvars[0].aval.shape))[0]]

    return _through_jax(graph, eqn, [z], function)


@_rule("scan")
def _scan(graph: Graph, eqn: Any, *operands: Any) -> list[Any]:
    body = eqn.params["jaxpr"]
    # What is scanned over has one more axis outside the body than inside.
    num_fixed = sum(v.aval.shape == x.shape for v, x in zip(eqn.invars, body.in_avals, strict=True))
    num_carry = sum(
        v.aval.shape == y.shape for v, y in zip(eqn.outvars, body.out_avals, strict=True)
    )
    num_consts = num_fixed - num_carry

    def function(*args: Any) -> list[Any]:
        def step(carry: Any, x: Any) -> Any:
            results = jaxpr_as_fun(body)(*_from_parts(args[:num_consts]), *carry, *x)
            return results[:num_carry], results[num_carry:]

        options = {name: eqn.params[name] for name in ("length", "reverse")}
        carry, ys = _scan_by_parts(step, args[num_consts:num_fixed], args[num_fixed:], **options)
        return [*carry, *ys]

    return _through_jax(graph, eqn, operands, function)


@_rule("while")
def _while(graph: Graph, eqn: Any, *operands: Any) -> list[Any] | None:
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    num_tests = eqn.params["cond_nconsts"]
    num_consts = num_tests + eqn.params["body_nconsts"]

    def function(*args: Any) -> list[Any]:
        return lax.while_loop(
            lambda carry: _call(test, *args[:num_tests], *carry)[0],
            lambda carry: _call(body, *args[num_tests:num_consts], *carry),
            list(args[num_consts:]),
        )

    is_batched = test.out_avals[0].shape != ()  # under `vmap`, each element has its own end
    return None if is_batched else _through_jax(graph, eqn, operands, function)


@_rule("cond")
def _cond(graph: Graph, eqn: Any, *operands: Any) -> list[Any]:
    branches = [functools.partial(_call, branch) for branch in eqn.params["branches"]]
    return _through_jax(graph, eqn, operands, lambda i, *args: lax.switch(i, branches, *args))


def _call(jaxpr: Any, *args: Any) -> list[Any]:
    """On pairs of parts."""
    return _as_parts(jaxpr_as_fun(jaxpr)(*_from_parts(args)))

"""Our reverse mode agrees with `jax.vjp`, also at ties, zeros and infinities."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlog1py, xlogy

from numpyro_npimcmc._support.special import log_ndtr
from numpyro_npimcmc.ir import gradient, ops
from numpyro_npimcmc.tracing import derivatives, lookup
from numpyro_npimcmc.tracing.tape import scalar_or_array
from tests.checks import mostly_slow
from tests.compiler.operations import CASES, grid
from tests.compiler.test_primitives import FUNCTIONS, clipped_gradient, halve_until_small

EDGES = np.array([0.0, 1.0, -1.0, 0.5, 2.0, -2.5, 3.0, np.inf, -np.inf, np.nan])
MATRIX = np.random.default_rng(1).normal(size=(4, 4))
WITH_ZEROS = np.array([[2, 3, 0.5, -1], [0, 2, 3, 4], [2, 0, 3, 0], [2, -3, 4, 0]])


def is_inexact(x):
    return x.dtype.kind in "fc"


def as_operation(function, args):
    return lookup.alone(function, tuple((jax.typeof(x), is_inexact(x)) for x in args))


def smooth_results(operation):
    return tuple(i for i, (_, smooth) in enumerate(operation.results) if smooth)


def by_jax(function, args, used, cotangents):
    def of_floats(*floats):
        rest = iter(floats)
        results = jax.tree.leaves(function(*(next(rest) if is_inexact(x) else x for x in args)))
        return [results[i] for i in used]

    def projection(*floats):
        return sum(map(jnp.vdot, of_floats(*floats), cotangents))

    floats = list(filter(is_inexact, args))
    try:
        return jax.jit(lambda *xs: jax.vjp(of_floats, *xs)[1](cotangents))(*floats)
    except ValueError:  # `while_loop` has only forward derivatives
        return jax.jit(jax.jacfwd(projection, range(len(floats))))(*floats)


def assert_agrees(function, *args, scale=1.0, make=as_operation):
    """:param scale: of the random cotangents."""
    rng = np.random.default_rng(0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        operation = make(function, args)
        used = smooth_results(operation)
        avals = [operation.results[i][0] for i in used]
        cotangents = [np.asarray(scale * rng.normal(size=a.shape), a.dtype) for a in avals]
        expected = by_jax(function, list(map(jnp.asarray, args)), used, cotangents)
        values = [np.asarray(x, ops.widened(x.dtype)) for x in (*args, *cotangents)]
        found = operation.pullback(used).run(*map(scalar_or_array, values))
    for ours, theirs in zip(found, expected, strict=True):
        assert np.shape(ours) == theirs.shape
        # A term that two results share is differentiated once, where JAX may add inf and -inf.
        ours = np.where(np.isinf(ours) & np.isnan(theirs), np.nan, ours)
        np.testing.assert_allclose(ours, theirs, 1e-7, 1e-9, err_msg="the gradient differs")


def comparable(name, x):
    """Leaves out the arguments at which JAX is no oracle."""
    if name == "gathers" and not is_inexact(x):  # it clamps an index, but not on the way back
        return x % 48
    if name in ("max along axes", "min along axes"):  # under `jit`, it can lose a NaN
        return np.where(np.isnan(x), 0.3, x)
    # Our rules may group products differently, and so overflow at other points.
    is_extreme = np.isfinite(x) & (x != 0) & ((abs(x) > 200) | (abs(x) < 1e-9))
    return np.where(is_extreme, 0.3, x) if is_inexact(x) else x


@pytest.mark.parametrize("name", mostly_slow(CASES))
def test_each_operation_at_special_values(name):
    args = [comparable(name, x) for x in CASES[name].args]
    if any(map(is_inexact, args)):
        assert_agrees(CASES[name].function, *args)


@pytest.mark.parametrize("name", mostly_slow([x for x in FUNCTIONS if x != "dynamic shapes"]))
def test_each_kind_of_function(name):
    assert_agrees(FUNCTIONS[name], np.random.default_rng(1).normal(size=(4, 5)), np.array(1))


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda xs, ts: (straight_through(*xs), *ts))


def over_columns(function):
    """The same shapes as without `vmap`, but the second argument is transposed."""
    return jax.vmap(function, (0, 1))


LIBRARY = {
    "log_ndtr": lambda x, y: log_ndtr(x),
    "relu": lambda x, y: jax.nn.relu(x),
    "softplus": lambda x, y: jax.nn.softplus(x),
    "log_sigmoid": lambda x, y: jax.nn.log_sigmoid(x),
    "logaddexp": jnp.logaddexp,
    "xlogy": xlogy,
    "xlog1py": xlog1py,
    "xlogy of a count": lambda x, y: xlogy(jnp.arange(len(y)) % 3.0, y),
}
AT_EDGES = LIBRARY | {
    **{f.__name__: f for f in (lax.max, lax.min, lax.pow, lax.div, lax.mul)},
    **{f"power {n}": lambda x, y, n=n: x**n for n in (0, 1, 2, 3, 6, -1, -2)},
    "power of a count": lambda x, y: x ** (jnp.arange(len(x)) // len(EDGES) - 3),
    "abs": lambda x, y: abs(x),
    "clip": lambda x, y: jnp.clip(x, y, 2.0),
    "where": lambda x, y: jnp.where(x > 0, jnp.sqrt(x), y),
}


@pytest.mark.parametrize(
    "scale", [1.0, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, np.inf))]
)
@pytest.mark.parametrize("name", mostly_slow(AT_EDGES))
def test_ties_zeros_and_infinities(name, scale):
    assert_agrees(AT_EDGES[name], *grid(EDGES, EDGES), scale=scale)


TRAPS = {
    "products with zeros": lambda m: [m.prod(), m.prod(0), m.prod(1), m.cumprod(0), m.cumprod(1)],
    "tied extremes": lambda m: [m.max(), m.min(0), m.min(1), jnp.sort(m, 1)],
    "an idle branch": lambda m: lax.cond(m[0, 0] > 0, jnp.sin, jnp.sqrt, m),
    "repeated updates": lambda m: m.at[jnp.array([1, 1, 2])].set(m[:3] ** 2),
    "parts that are not used": lambda m: [jnp.split(m, [1, 3])[1], *jnp.unstack(m, axis=1)[::2]],
    "an unused result": lambda m: lax.scan(lambda c, _: (c * m / 4, c), m, length=300)[1],
    "overlapping slices": lambda m: [m[:2], m[1:3], m[3:], m[:, 1:], m[:1], m[1:3, 2:], m[::2]],
    "stop_gradient": lambda m: lax.stop_gradient(m) * m + lax.stop_gradient(jnp.sqrt(m)),
    "a custom vjp": lambda m: clipped_gradient(m) * m + 2 * m,
    "a custom jvp of a step": lambda m: straight_through(m) * m,
    "a stopped step": lambda m: lax.stop_gradient(straight_through(m)) * m,
    "a step that goes to JAX": lambda m: jax.scipy.special.i0e(straight_through(m)) * m,
    "broadcasts": lambda m: [m / m[0, 0], m[:, :1] / (m + 9), m[:1] - m[:, :1], xlogy(m[0], m + 9)],
    "moved axes": lambda m: [over_columns(f)(m, m + 9) for f in (xlogy, jnp.logaddexp)],
}


@pytest.mark.parametrize("name", TRAPS)
def test_where_a_plain_rule_would_go_wrong(name):
    assert_agrees(TRAPS[name], WITH_ZEROS)


UNTRACED = LIBRARY | {"a branch for each platform": lambda x, y: jnp.diagonal(jnp.outer(x, y))}


@pytest.mark.parametrize("name", UNTRACED)
def test_common_library_functions_need_no_tracing(monkeypatch, name):
    """Their rules are found by JAX's names for them, which a new version may change."""
    operation = as_operation(UNTRACED[name], [jnp.ones(3)] * 2)
    monkeypatch.delattr(derivatives, "_pullback_jaxpr")
    assert operation.pullback((0,)).function.is_cheap


def test_marks_leave_the_value_as_it_would_be_without_them():
    def function(mark, x):
        return jnp.exp(mark(x)) + jnp.exp(x) * mark(jnp.ones(3)), mark(jnp.maximum(x, 0)) * 3 > 1

    def nodes(mark):
        operation = as_operation(functools.partial(function, mark), [jnp.ones(3)])
        return [(x.op, x.shape, x.smooth, x.atoms) for x in operation.function.nodes]

    custom = jax.custom_gradient(lambda x: (x, jnp.negative))
    assert nodes(lax.stop_gradient) == nodes(custom) == nodes(lambda x: x)


def cases_without_a_derivative(monkeypatch):
    """Leaves out the tracing of those equations that JAX differentiates, which takes long."""
    monkeypatch.setattr(derivatives, "derived_by_jax", lambda eqn, translate, s, g, *args: args)
    for name, case in CASES.items():
        args = [jnp.asarray(comparable(name, x)) for x in case.args]
        operation = as_operation(case.function, args)
        if operation.pullback(smooth_results(operation)) is None:
            yield name


def test_every_instruction_has_a_rule(monkeypatch):
    """`test_operations.py` sees to it that the cases hold every instruction."""
    assert list(cases_without_a_derivative(monkeypatch)) == []
    monkeypatch.delitem(gradient.RULES, "sqrt")
    assert next(cases_without_a_derivative(monkeypatch)) == "sqrt"


def test_what_has_no_derivative_is_not_taken_for_zero(monkeypatch):
    def called_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    args = [jnp.ones(3)]
    assert as_operation(called_back, args).pullback((0,)) is None
    assert as_operation(lambda x: x * called_back(lax.stop_gradient(x)), args).pullback((0,))
    monkeypatch.delitem(gradient.RULES, "sin")
    assert as_operation(lambda x: x + jnp.sin(x), args).pullback((0,)) is None


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("abs", lambda s, g, x: [s.mul(g, s.sign(x))]),
        ("max", lambda s, g, a, b: (s.where(s.ge(a, b), g, 0.0), s.where(s.lt(a, b), g, 0.0))),
    ],
)
def test_it_catches_a_rule_that_is_wrong_only_at_a_tie(monkeypatch, name, rule):
    monkeypatch.setitem(gradient.RULES, name, rule)
    assert_agrees(AT_EDGES[name], MATRIX, -MATRIX)
    with pytest.raises(AssertionError, match="the gradient differs"):
        assert_agrees(AT_EDGES[name], *grid(EDGES[:3], EDGES[:3]))


@pytest.mark.parametrize("name", ["an idle branch", "a custom vjp", "stop_gradient"])
def test_it_catches_a_lost_mark(monkeypatch, name):
    monkeypatch.setattr(derivatives, "marked", lambda graph, eqn, args, results, *_: results)
    with pytest.raises(AssertionError, match="the gradient differs"):
        assert_agrees(TRAPS[name], WITH_ZEROS)


def work(function, *args):
    """The number of elements that its pullback computes or copies."""
    operation = as_operation(function, args)
    nodes = operation.pullback(tuple(range(len(operation.results)))).function.nodes
    loops = [x for node in nodes if node.made_by("loop") for x in node.op.body.outputs]
    return sum(x.size for x in (*nodes, *loops) if x.op)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_rows_of_an_unrolled_scan_are_not_each_padded(reverse):
    def function(m):
        return lax.scan(lambda c, row: (c + jnp.sin(row), None), m[0], m, reverse=reverse)[0]

    assert work(function, jnp.ones((40, 50))) < 3 * work(function, jnp.ones((20, 50)))


def test_forward_mode_starts_from_the_few_arguments_of_a_solver():
    @jax.jit
    def solver(rate, grid):
        return halve_until_small(rate * grid)

    def at(size):
        return work(lambda rate: solver(rate, np.arange(size)), jnp.ones(()))

    assert at(200) < 3 * at(100)
    assert_agrees(solver, np.array(0.3), np.arange(5))


ANY_SIZE = {
    "products": lambda m: [m.prod(), m.prod(0), m.cumprod(1), m.cumsum(0), m.max(1), m**3],
    "slices": lambda m: [m[1:], m[:-1, ::-1], m[-1], m[0], jnp.concatenate([m, m[:1]])],
    "updates": lambda m: [m.at[0].set(m[-1] ** 2), jnp.sort(m), jnp.logaddexp(m, 1)],
    "matrices": lambda m: jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(m @ m.T + jnp.eye(m.shape[0])), m, lower=True
    ),
}


def for_all_sizes(function, args):
    signature = tuple((jax.typeof(x), True) for x in args)
    operation = lookup.for_call(function, (0.0,), (tuple, 0), signature, False).operation
    assert operation.pullback(smooth_results(operation)).sizes, "it serves this size alone"
    return operation


@pytest.mark.parametrize("name", mostly_slow(ANY_SIZE))
def test_one_pullback_serves_all_sizes(name):
    for shape in [(4, 3), (3, 4)]:
        assert_agrees(ANY_SIZE[name], np.resize(WITH_ZEROS, shape), make=for_all_sizes)

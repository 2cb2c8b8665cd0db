"""A tie that holds in 32 bits and in 64 holds in every tier, for a draw that lies on an atom."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax
from numpyro import deterministic, factor, sample

from numpyro_npimcmc.codegen.driver import compile_graph
from numpyro_npimcmc.ir import ops, ties
from numpyro_npimcmc.ir.graph import Atoms, Graph, Node, ancestors
from numpyro_npimcmc.target import Supply
from numpyro_npimcmc.tracing import translate
from numpyro_npimcmc.tracing.flat import FlatTape
from numpyro_npimcmc.tracing.joins import hosted
from tests.checks import mostly_slow, stock, target_of
from tests.compiler.tiers import forget_operations, programs_of, promote


def clipped(x):
    return jnp.clip(x, -0.7, 0.7)


def through_python(x):
    """As the rewritten model holds ``min(float(x), 0.3)``, in 64 bits."""
    if not isinstance(x, jax.core.Tracer):
        return jnp.minimum(x, 0.3)
    return hosted.for_jax(hosted.compute(jnp.minimum, x, 0.3))


# Each is true of a number above 50, and of an array of such numbers.
TIES = {
    "clipped at a decimal": lambda x: clipped(x) * 10 >= 7,
    "share of a capacity": lambda x: jnp.minimum(x, 49.0) / jnp.full_like(x, 49.0) >= 1,
    "one division for all": lambda x: jnp.minimum(x.ravel()[0], 49.0) / 49.0 >= 1,
    "titres": lambda x: 2.0 ** jnp.floor(jnp.minimum(x, 3.5)) >= 8,
    "a power of a clipped value": lambda x: jnp.minimum(x, 7.0) ** jnp.full_like(x, 2) == 49,
    "a difference": lambda x: clipped(x) * 10 - 7 == 0,
    "data in 32 bits": lambda x: jnp.minimum(x, jnp.array([0.7])) * 10 == 7,
    "a folded constant": lambda x: jnp.minimum(x, jnp.asarray(2.0) / 3) * 3 == 2,
    "two routes": lambda x: clipped(x) * 0.3 == jnp.asarray(0.7) * 0.3,
    "a floor and a cast": lambda x: jnp.floor(y := clipped(x) * 10) + y.astype(int) == 14,
    "relu": lambda x: (jax.nn.relu(-x) + 0.7) * 10 == 7,
    "where": lambda x: jnp.where(x > 0, 0.7, x) * 10 == 7,
    "a mask": lambda x: (x * np.zeros(x.shape) + 0.7) * 10 == 7,
    "a switch": lambda x: (x * (x < 0) + 0.7) * 10 == 7,
    "a sum": lambda x: jnp.stack([jnp.minimum(x, 0.1)] * 3).sum(0) >= 0.3,
    "a product of matrices": lambda x: clipped(x)[..., None] @ jnp.array([10.0]) == 7,
    "under jit": lambda x: jax.jit(lambda v: clipped(v) * 10)(x) == 7,
    "a loop": lambda x: lax.fori_loop(0, 300, lambda _, v: clipped(v) * 10, x) == 7,
    "the edge of a domain": lambda x: jnp.sqrt(1 - jnp.minimum(x, 0.1) * 10) == 0,
    "normalised": lambda x: (x / jnp.full_like(x, x.max())).max() == 1,
    "a number of Python's": lambda x: through_python(x) == 0.3,
}


def assert_tie_holds(tie, bits, shape):
    def model():
        holds = jnp.all(tie(sample("x", dist.Normal(100, 5).expand(shape))))
        deterministic("holds", holds)
        factor("reward", 1.0 * holds)

    with jax.enable_x64(bits == 64):
        assert jnp.all(tie(jnp.asarray(np.full(shape, 100.0)))), "the test is wrong"
        target = target_of(model)
        for tier in ("recorded", "interpreted", "machine code"):
            for what, index in [("weight", 0), ("gradient", 0), ("values", -1)]:
                if tier == "machine code":
                    promote(target, what)
                assert target.evaluate(what, stock(0))[1][index] == 1, f"{tier} breaks the tie"
                in_machine_code = [bool(each.code.address) for each in programs_of(target, what)]
                assert tier != "machine code" or in_machine_code == [True]


@pytest.mark.parametrize("name", mostly_slow(TIES))
def test_a_tie_holds_in_every_tier(name):
    assert_tie_holds(TIES[name], 32, ())
    for bits in (32, 64):
        assert_tie_holds(TIES[name], bits, (50,))


def test_it_catches_a_clipped_value_that_is_not_rounded(monkeypatch):
    forget_operations(monkeypatch)
    monkeypatch.setattr(translate, "rounded", lambda graph, eqn, result, *_: result)
    with pytest.raises(AssertionError, match="recorded breaks the tie"):
        assert_tie_holds(lambda x: clipped(x) * 10 >= 7, 32, ())


def test_a_value_between_the_bounds_keeps_its_64_bits():
    def model():
        deterministic("y", clipped(sample("x", dist.Normal())) * 10)

    assert target_of(model).evaluate("values", Supply(lambda _: 0.123))[1][-1] == 0.123 * 10


@pytest.mark.parametrize("name", sorted(ties.EXACT_AT_ZERO))
def test_a_vector_form_is_exact_at_zero(name):
    x = Node((50,), ops.FLOAT, smooth=True, atoms=Atoms.AT_ZERO)
    y, zeros = Graph().each(name, x), np.zeros(50)
    assert y not in ties.needing_every_bit([x, y], [y])
    np.testing.assert_array_equal(compile_graph([x], [y])(zeros)[0], y.op.numpy(zeros))
    x.atoms = Atoms.ANYWHERE
    assert y in ties.needing_every_bit([x, y], [y])


def test_a_likelihood_without_ties_pays_for_none():
    times = np.linspace(0, 1, 100)

    def model():
        scale, height = sample("scale", dist.Exponential()), sample("height", dist.Gamma(2.0))
        sample("y", dist.Poisson(height * jnp.exp(-times / scale) + 0.1), obs=np.ones(100))

    target = target_of(model)
    target.weight(stock(0))
    (block,) = target.flow.blocks
    ((slot, _),) = block.piece.results["weight"]
    nodes = ancestors(FlatTape(block.piece.tape, [slot], True).outputs)
    assert not any(node.op is ops.ROUND_WHERE for node in nodes)
    assert not any(x.made_by("exp") and x.size > 1 for x in ties.needing_every_bit(nodes, []))

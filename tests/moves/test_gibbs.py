"""Each element of an array of labels is drawn from a conditional that costs what it touches."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from scipy import special, stats

from numpyro_npimcmc import NPHMC, CompilerWarning, ModelError
from numpyro_npimcmc.moves.plates import sweep
from numpyro_npimcmc.moves.plates.move import Plates
from numpyro_npimcmc.target import held
from tests.checks import Biased, assert_mean, mostly_slow, run, stock, target_of
from tests.moves.invariance import assert_invariant
from tests.runner.test_checkpoints import assert_resumes, saves  # noqa: F401

SIZE = 18
RNG = np.random.default_rng(0)
DATA = np.linspace(-1, 2, SIZE)
LINKS = RNG.integers(2, size=(SIZE, SIZE))
EDGES = RNG.integers(SIZE - 1, size=(2, 30))


def block_model(z, table):
    fn = dist.Bernoulli(logits=table[z[:, None], z]).mask(np.triu(LINKS >= 0, 1))
    sample("links", fn, obs=LINKS)


def by_products(z, table):
    members = jax.nn.one_hot(z, 3)
    sample("links", dist.Poisson(members @ jnp.exp(table) @ members.T), obs=LINKS)


def lattice(z, table):
    z = z.reshape(3, 6)
    alike = (z == jnp.roll(z, 1, 0)).sum() + (z[:, 1:] == z[:, :-1]).sum()
    factor("f", table[0, 0] * alike)


IDIOMS = {
    "a chain": lambda z, t: factor("f", dist.Categorical(logits=t[z[:-1]]).log_prob(z[1:])),
    "a block model": block_model,
    "a table of pairs": lambda z, t: factor("f", t[z[:-1], z[1:]].sum() / 2),
    "a lattice": lattice,
    "by products": by_products,
    "a list of edges": lambda z, t: factor("f", t[z[EDGES[0]], z[EDGES[1]]]),
    "three in a row": lambda z, t: factor("f", jnp.sin(z[2:] * z[1:-1] + t[0, 1] * z[:-2])),
    "a quadratic form": lambda z, t: factor("f", t[0, 0] * (z[:, None] * LINKS * z).sum()),
    "independent": lambda z, t: sample("y", dist.Normal(t[0][z], 1), obs=DATA),
    "ruled out": lambda z, _: factor("f", jnp.where(jnp.diff(z) == 2, -jnp.inf, 0.0)),
    "with a start": lambda z, t: factor("f", t[jnp.append(1, z[:-1]), z]),
}


def localise(use):
    def model():
        table = sample("table", dist.Normal().expand([3, 3]))
        use(sample("z", dist.Categorical(logits=table[0]).expand([SIZE])), table)

    target = target_of(model)
    path, _ = target.weight(x := stock(0))
    return target, path, x, target.shortcut.localise(path, x, "z")


@pytest.mark.parametrize("name", mostly_slow(IDIOMS))
def test_the_conditionals_change_as_the_weight_does(name):
    target, path, x, code = localise(IDIOMS[name])
    assert code.values == range(3) and code.is_coupled == (name != "independent")
    assert_conditionals_are_right(target, path, x, code)


def assert_conditionals_are_right(target, path, x, code):
    values = np.resize([0, 1, 2, 2, 1, 1, 0], len(path.discrete))
    x.update(zip(path.discrete, map(held, values.tolist()), strict=True))
    code.shared_memory[code.num_shared :][: len(x)] = [x[a] for a in path.addresses]
    code._shared_code.run(code.shared_memory.ctypes.data, 0)
    state = [*values, *code.shared_memory[: code.num_shared]]
    for i, address in enumerate(path.discrete):
        code.memory[3 : 4 + len(state)] = [i, *state]
        code._code.run(code.memory.ctypes.data, 0)
        full = np.array([target.weight(x | {address: held(v)})[1] for v in range(3)])
        found = code.memory[:3] - code.memory[values[i]]
        np.testing.assert_allclose(found, full - full[values[i]], 1e-6, 1e-5)


REFUSED = {
    "a total": lambda z, _: sample("y", dist.Normal(z.sum(), 1), obs=9.0),
    "a branch": lambda z, t: factor("f", t[0, 0]) if z[0] else None,
    "sorted": lambda z, _: factor("f", jnp.sort(z) * DATA),
    "a look-up in itself": lambda z, _: factor("f", 1.0 * z[7 * z + z[::-1] + 2 * (z > 1)]),
}


@pytest.mark.parametrize("name", REFUSED)
def test_entries_that_depend_on_many_elements_are_refused(name):
    assert localise(REFUSED[name])[-1] is None


def neighbours():
    logit = sample("logit", dist.Normal())
    z = sample("z", dist.DiscreteUniform(-1, 1).expand([16]))
    factor("smooth", -0.05 * jnp.diff(z) ** 2)
    factor("fit", -0.05 * (z - jnp.tanh(logit)) ** 2)


def test_it_keeps_the_posterior():
    assert_invariant(neighbours, Plates(), 1000, saved={"z": (0.0, 0.0)})


def test_it_notices_draws_that_ignore_the_weights(sabotage):
    def draw_element(self, plate: sweep.Plate, i: int) -> float:
        plate.memory[plate.num_values + 1 + i] = plate.lowest + self.rng.below(plate.num_values)
        self.changed += 1
        return 0.0

    def never(self, plate: sweep.Plate) -> int:
        return -1

    sabotage(sweep.PlateProposal, "_draw_element", draw_element)
    sabotage(sweep.PlateProposal, "_sweep_to_check", never)
    with pytest.raises(Biased):
        test_it_keeps_the_posterior()


STAY = np.array([[0.9, 0.1], [0.2, 0.8]])
SIGNAL = np.repeat([0, 1.5, 0, 1.5], 10) + RNG.normal(size=40)


def hidden_chain():
    step = deterministic("q", sample("step", dist.Uniform(0, 3)))
    z = sample("z", dist.Bernoulli(0.5).expand([len(SIGNAL)]))
    factor("chain", jnp.log(STAY)[z[:-1], z[1:]])
    sample("y", dist.Normal(step * z, 1), obs=SIGNAL)


def test_a_hidden_markov_chain_in_one_array():
    steps, forward = np.linspace(0, 3, 601)[1::2], np.ones(2)
    for t, y in enumerate(SIGNAL):
        forward = (forward @ STAY if t else forward) * stats.norm.pdf(y, np.outer(steps, [0, 1]))
    mcmc = run(NPHMC(hidden_chain), num_warmup=200, num_samples=2000)
    assert_mean(mcmc.get_samples()["q"], special.softmax(np.log(forward.sum(1))) @ steps)
    (snapshot,) = mcmc.last_state.z.snapshots()
    assert snapshot.ledger.uses["plate"][0] >= 2000 * len(SIGNAL)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::numpyro_npimcmc.CheckpointWarning")
def test_a_checkpoint_resumes(tmp_path, saves):  # noqa: F811
    def make_kernel(checkpoint):
        return NPHMC(hidden_chain, checkpoint=checkpoint)

    assert_resumes(make_kernel, tmp_path, saves, [0.2, 0.8], num_warmup=50, num_samples=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_npimcmc.HealthWarning")
def test_labels_that_cannot_move_alone_keep_their_jumps():
    def pairs():
        z = sample("z", dist.Bernoulli(0.5).expand([16]))
        factor("alike", -30.0 * (z[::2] != z[1::2]))

    run(kernel := NPHMC(pairs), num_warmup=40, num_samples=1)
    (chain,) = (feed.chain for feed in kernel._host.feeds.values())
    assert chain._context.ledger.uses["plate"][0] and not chain._context.swept


def break_the_conditionals(sabotage, in_warm_up):
    draw_element = sweep.PlateProposal._draw_element

    def broken(self, plate: sweep.Plate, i: int) -> float:
        return draw_element(self, plate, i) * (1.01 if in_warm_up or not self.watched else 1.0)

    sabotage(sweep.PlateProposal, "_draw_element", broken)


def test_wrong_conditionals_are_found_in_warm_up_and_no_longer_used(sabotage):
    break_the_conditionals(sabotage, in_warm_up=True)
    with pytest.warns(CompilerWarning, match="'z' disagrees with the weight"):
        mcmc = run(NPHMC(hidden_chain), num_warmup=10, num_samples=5)
    assert not mcmc.last_state.z.snapshots()[0].ledger.uses["plate"].any()


@pytest.mark.slow
def test_conditionals_that_go_wrong_after_warm_up_are_an_error(sabotage):
    break_the_conditionals(sabotage, in_warm_up=False)
    with pytest.raises(ModelError, match=r"'z' disagrees .* draws so far may be wrong"):
        run(NPHMC(hidden_chain), num_warmup=10, num_samples=200)

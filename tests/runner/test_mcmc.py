"""Everything that NumPyro's `MCMC` can do with a kernel."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, plate, sample
from numpyro.infer import MCMC

from numpyro_npimcmc import NPHMC
from numpyro_npimcmc.runtime import reader
from tests import known
from tests.checks import assert_same_draws, run

KEY = jax.random.key(0)


def model(y=1.0):
    level = sample("level", dist.Normal(0, 1))
    k = sample("k", dist.DiscreteUniform(1, 3))
    with plate("rows", k, dim=-2), plate("columns", 2):
        level = level + sample("x", dist.Normal(0, 1)).mean()
    if k == 2:
        deterministic("twice", 2 * sample("extra", dist.Poisson(1.0)))
    sample("y", dist.Normal(deterministic("mean", level), 1), obs=y)


def make(**options):
    mcmc = MCMC(NPHMC(model), **{"num_warmup": 40, "num_samples": 60} | options)
    mcmc.progress_bar = options.get("progress_bar", False)  # NumPyro hides it under CI
    return mcmc


def draws(key=KEY, group_by_chain=False, **options):
    mcmc = make(**options)
    mcmc.run(key)
    return mcmc.get_samples(group_by_chain)


def test_samples_are_a_plain_dict_padded_with_nan():
    samples = draws()
    k = np.asarray(samples["k"])
    assert type(samples) is dict
    assert set(samples) == {"level", "k", "x", "extra", "twice", "mean"}
    assert k.dtype == np.int32
    assert samples["x"].shape == (60, 3, 2)
    np.testing.assert_array_equal(np.isnan(samples["x"][..., 0]), np.arange(3) >= k[:, None])
    np.testing.assert_array_equal(np.isnan(samples["extra"]), k != 2)
    np.testing.assert_array_equal(samples["twice"], 2 * samples["extra"])
    expected = samples["level"] + np.nanmean(samples["x"], (1, 2))
    np.testing.assert_allclose(samples["mean"], expected, atol=1e-5)


def test_a_site_first_seen_on_the_last_draw_is_kept():
    def geometric(num_samples):
        return run(NPHMC(known.geometric), num_warmup=0, num_samples=num_samples).get_samples()

    q = geometric(100)["q"]
    samples = geometric(int(q.argmax()) + 1)
    assert np.isnan(samples[f"u_{q.max() - 1}"]).tolist() == [True] * int(q.argmax()) + [False]


def test_a_site_may_change_its_type_and_its_number_of_axes():
    def changing():
        wide = sample("wide", dist.Bernoulli(0.5))
        sample("x", dist.Normal(jnp.zeros(2), 1) if wide else dist.Poisson(2.0))

    samples = run(NPHMC(changing), num_warmup=0, num_samples=50).get_samples()
    np.testing.assert_array_equal(np.isnan(samples["x"][:, 1]), samples["wide"] == 0)


def test_the_progress_bar_does_not_change_the_draws(capsys):
    assert_same_draws(draws(progress_bar=True), draws())
    assert "dimension" in capsys.readouterr().err


def test_thinning_keeps_every_third_draw():
    assert_same_draws(draws(thinning=3), {name: x[2::3] for name, x in draws().items()})


def test_old_style_keys_give_the_same_draws():
    assert_same_draws(draws(jax.random.PRNGKey(0)), draws())


@pytest.mark.parametrize("progress_bar", [False, True])
@pytest.mark.parametrize("num_samples", [1, 3, 20])
def test_vectorized_chains_equal_sequential_ones(num_samples, progress_bar):
    options = {"num_chains": 3, "num_samples": num_samples, "group_by_chain": True}
    vectorized = draws(chain_method="vectorized", progress_bar=progress_bar, **options)
    assert vectorized["k"].shape == (3, num_samples)
    assert_same_draws(vectorized, draws(chain_method="sequential", **options))


def test_vmap_as_the_chain_method():
    sequential = draws(num_chains=2, chain_method="sequential")
    assert_same_draws(draws(num_chains=2, chain_method=jax.vmap), sequential)


@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "vectorized"}])
def test_warmup_then_run_equals_one_run(options):
    mcmc = make(**options)
    mcmc.warmup(KEY)
    for _ in range(2):
        mcmc.run(mcmc.post_warmup_state.rng_key)
        assert_same_draws(mcmc.get_samples(), draws(**options))


def test_warmup_can_be_collected():
    mcmc = make()
    mcmc.warmup(KEY, collect_warmup=True)
    assert mcmc.get_samples()["k"].shape == (40,)


def test_last_state_continues_the_chain_also_after_pickling():
    mcmc = make(num_samples=30)
    mcmc.run(KEY)
    copy, other = pickle.loads(pickle.dumps(mcmc)), make(num_samples=30)
    assert_same_draws(copy.get_samples(), mcmc.get_samples())
    assert copy.last_state.z["level"] == mcmc.get_samples()["level"][-1]
    state = pickle.loads(pickle.dumps(mcmc.last_state))
    for resumed, start in [(mcmc, mcmc.last_state), (copy, copy.last_state), (other, state)]:
        resumed.post_warmup_state = start
        resumed.run(start.rng_key)
        np.testing.assert_array_equal(resumed.get_samples()["mean"], draws()["mean"][30:])


def test_adaptation_is_frozen_after_warmup():
    mcmc = make()
    mcmc.warmup(KEY)
    mcmc.run(KEY)
    first, last = (
        s.z.archive.snapshots[int(s.z.handles)] for s in (mcmc.post_warmup_state, mcmc.last_state)
    )
    assert first.saved[0] == last.saved[0]
    assert first.saved[1][0] == last.saved[1][0]  # the jumps also remember their direction
    assert first.x != last.x


def test_extra_fields():
    names = (
        "accept_prob",
        "diverging",
        "num_steps",
        "potential_energy",
        "dimension",
        "adapt_state.step_size",
    )
    mcmc = run(NPHMC(known.random_shape, num_steps=4), num_samples=200, extra_fields=names)
    fields, n = mcmc.get_extra_fields(), mcmc.get_samples()["n"]
    np.testing.assert_array_equal(fields["dimension"], 1 + n)
    assert set(fields["num_steps"][~fields["diverging"]].tolist()) == {0, 4}  # 0 without x
    assert fields["diverging"].dtype == bool
    assert 0 <= fields["accept_prob"].min() < fields["accept_prob"].max() <= 1
    assert len(set(fields["adapt_state.step_size"].tolist())) == 1


def test_potential_energy_is_the_negative_log_density():
    def normal():
        sample("y", dist.Normal(sample("x", dist.Normal()), 2), obs=1.0)

    mcmc = run(NPHMC(normal), num_warmup=0, num_samples=20, extra_fields=("potential_energy",))
    x = mcmc.get_samples()["x"]
    expected = -dist.Normal().log_prob(x) - dist.Normal(x, 2).log_prob(1.0)
    np.testing.assert_allclose(mcmc.get_extra_fields()["potential_energy"], expected, rtol=1e-5)


def test_a_site_can_be_left_out():
    assert (
        "x"
        not in run(NPHMC(model), num_warmup=0, num_samples=5, extra_fields=("~z.x",)).get_samples()
    )


@pytest.mark.parametrize("options", [{}, {"num_chains": 2, "chain_method": "sequential"}])
def test_print_summary_shows_the_sites_that_are_always_there(options, capsys):
    mcmc = make(**options)
    mcmc.run(KEY)
    for printed in (mcmc, pickle.loads(pickle.dumps(mcmc))):
        printed.print_summary()
        rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:] if line]
        assert [row[0] for row in rows] == ["level", "k", "Number"]
        assert not any("nan" in row for row in rows)


def test_the_kernel_can_be_stepped_by_hand_and_is_pure():
    kernel = NPHMC(model)
    state = kernel.init(KEY, 0, None, (), {})
    states = [state := kernel.sample(state, (), {}) for _ in range(5)]
    assert [int(state.i) for state in states] == [1, 2, 3, 4, 5]
    assert kernel.sample(states[1], (), {}).z["level"] == states[2].z["level"]


def test_draws_unpack_alike_with_and_without_machine_code(monkeypatch):
    def samples(work):
        monkeypatch.setattr(reader, "WORK_TO_REPAY_LLVM", work)
        return run(NPHMC(model), num_warmup=50, num_samples=300).get_samples()

    assert_same_draws(samples(1), samples(10**9))


def test_only_the_ends_of_chains_stay_in_memory():
    mcmc = make()
    mcmc.run(KEY)
    assert len(mcmc.last_state.z.archive.snapshots) == 2


def test_replay_and_the_compiler_give_the_same_chain():
    def chain(jit):
        return run(NPHMC(model, jit=jit), num_warmup=0, num_samples=6).get_samples()

    replayed, compiled = chain(False), chain(True)
    np.testing.assert_array_equal(replayed["k"], compiled["k"])
    np.testing.assert_allclose(replayed["mean"], compiled["mean"], atol=0.01)

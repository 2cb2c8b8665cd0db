"""What we assume of other libraries' internals holds, and a user hears of it when it does not."""

import sys
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample

import numpyro_npimcmc as npi
from numpyro_npimcmc._support import internals, stack
from numpyro_npimcmc.runner import assumptions
from numpyro_npimcmc.runner.assumptions import ASSUMPTIONS
from numpyro_npimcmc.runner.host import Host
from tests.checks import run, stock, target_of

OF_OTHER_LIBRARIES = {"INTERN_BY_IDENTITY", "ARVIZ"}
NAMES = sorted(
    {name for name in vars(internals) if name.isupper() and name[0] != "_"}
    - {"MCMC", *OF_OTHER_LIBRARIES}
)


def model():
    sample("x", dist.Normal())


def renamed(value):
    if isinstance(value, dict):
        return dict(zip(value, reversed(value.values()), strict=True))
    return f"old_{value}" if isinstance(value, str) else tuple(map(renamed, value))


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "9.1")
    monkeypatch.setattr(numpyro, "__version__", "9.2")
    assumptions._failures.cache_clear()
    yield
    assumptions._failures.cache_clear()


@pytest.mark.parametrize("assumption", ASSUMPTIONS, ids=lambda each: each.probe.__name__)
def test_it_holds(assumption):
    assert assumption.probe()


@pytest.mark.parametrize("name", NAMES)
def test_a_probe_notices_each_rename(name, monkeypatch):
    if name == "EXP_NEG_SQ" and "exp_neg_sq" not in str(
        jax.make_jaxpr(jax.grad(jax.lax.erfc))(1.0)
    ):
        pytest.skip("This JAX has no such function.")
    monkeypatch.setattr(internals, name, renamed(getattr(internals, name)))
    assert not all(each.holds() for each in ASSUMPTIONS)


def test_a_probe_notices_a_kernel_that_would_not_be_initialised_again(monkeypatch):
    monkeypatch.setattr(assumptions._Asking, "_sample_fn", abs, raising=False)
    (failed,) = (each for each in ASSUMPTIONS if not each.holds())
    assert "continued run" in failed.consequence


def test_an_untested_version_that_works_is_silent_whatever_the_context(untested):
    with warnings.catch_warnings(action="error"), jax.debug_nans(True), jax.disable_jit():
        with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"), numpyro.handlers.trace():
            assumptions.check()
        assumptions._failures.cache_clear()
        with jax.disable_jit(False), numpyro.validation_enabled(False):
            jax.make_jaxpr(assumptions.check)()


def test_a_failure_that_costs_speed_is_a_warning(untested, monkeypatch):
    monkeypatch.setattr(internals, "SEARCHSORTED", "another")
    expected = r"not tested with jax 9\.1.*searchsorted` is slow.*pip install jax==0\."
    with pytest.warns(npi.VersionWarning, match=expected):
        assert len(run(npi.NPMH(model), num_warmup=0, num_samples=2).get_samples()["x"]) == 2


def test_a_failure_that_could_give_wrong_draws_is_an_error(untested, monkeypatch):
    monkeypatch.setattr(internals, "COLLECTED_FIELDS", "another")
    with pytest.raises(RuntimeError, match=r"numpyro 9\.2.*wrong draws.*pip install numpyro==0\."):
        run(npi.NPMH(model))


def test_a_tested_version_is_not_probed(monkeypatch):
    versions = {"jax": (jax.__version__,), "numpyro": (numpyro.__version__,)}
    monkeypatch.setattr(assumptions, "TESTED", versions)
    monkeypatch.setattr(assumptions, "_failures", pytest.fail)
    assumptions.check()


def test_a_jitted_function_is_recognised():
    assert internals.is_jitted(jax.jit(model)) and jax.jit(model).__wrapped__ is model
    assert not internals.is_jitted(model)


def test_funsor_is_recognised_when_it_asks_for_a_hash():
    import funsor

    asked = []

    class Array(np.ndarray):
        def __hash__(self):
            asked.append(internals.interns_by_identity(sys._getframe(1)))
            return id(self)

    class Term(funsor.terms.Funsor):
        def __init__(self, data):
            super().__init__(funsor.terms.OrderedDict(), funsor.Real)

    array = Array(1)
    Term(array)
    assert asked and all(asked)
    hash(array)
    assert not asked[-1]


def test_arviz_is_recognised_when_it_asks_for_the_model(monkeypatch):
    arviz, asked = pytest.importorskip("arviz"), []
    mcmc = run(npi.NPMH(model), num_warmup=0, num_samples=2)

    def spy(kernel):
        asked.append(internals.is_arviz(sys._getframe(1)))
        return model

    monkeypatch.setattr(type(mcmc.sampler), "model", property(spy))
    arviz.from_numpyro(mcmc)
    assert asked and all(asked)


def test_our_own_frames_have_the_names_that_we_look_for():
    places = []

    def asking():
        places.append(stack.place_in_model())
        model()

    target = target_of(asking, jit=False)
    target.weight(stock(0))
    target.weight(stock(0))  # from another line, which must not count as the model's
    assert len(set(places)) == 1
    assert Host._advance.__name__ == "_advance"

"""Compiled functions do what their source does in Python."""

import ctypes
import linecache
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special as scipy_special
from scipy import stats

from numpyro_npimcmc.native import jit, special, tiered
from numpyro_npimcmc.native.dispatch import Dispatching
from numpyro_npimcmc.native.primitives import dispatched, hot, in_python
from numpyro_npimcmc.native.random import Generator, Random
from numpyro_npimcmc.native.records import SCALARS, Floats, Record, Records, record
from tests.checks import MAX_Z


@record
class Link(Record):
    value: float
    marked: bool
    next: "Link | None"


@record
class Bench(Record):
    xs: Floats
    out: Floats
    links: Records[Link]
    count: int
    rng: Random

    def loops(self) -> int:
        steps = 0
        for i, x in enumerate(self.xs):
            if x < -5:
                continue
            while abs(x) > 1:
                x, steps = x / 2, steps + 1
            for j in range(1, i):
                if self.xs[j] > self.xs[i]:
                    break
            else:
                self.out.append(x)
        return steps

    def logic(self) -> float:
        total = 0.0
        for x in self.xs:
            inside = -3 < x <= 4 and not math.isnan(x)
            self.out.append(min(x, 1.0) if inside or x == math.inf else max(-1.0, x))
            total += inside + (int(x) >> 1 if math.isfinite(x) and abs(x) < 1e9 else -7)
        return total

    def pointers(self) -> float:
        for i, link in enumerate(self.links):
            link.next, link.marked = self.links[i - 1] if i else None, link.value > 0
        while len(self.links):
            link = self.links.take(0)
            if (before := link.next) is not None and before.marked:
                self.out.append(before.value - link.value)
        return len(self.out)

    def draws(self) -> int:
        for _ in range(self.count):
            self.out.append(self.rng.gauss())
            self.out.append(self.rng.exponential())
            self.out.append(self.rng.below(7))
        return self.count

    def fails(self) -> int:
        for x in self.xs:
            self.count += self._checked(x)
        return self.count

    def _checked(self, x: float) -> int:
        self._check(int(x), self.count, self.xs)
        return 1

    @in_python
    def _check(self, x: int, count: int, xs: Floats) -> None:
        if x < 0:
            raise ValueError(f"{x} at {count} of {len(xs)}")

    def truncates(self) -> int:
        count = 0
        count += 0.5
        return count

    def repoints(self) -> int:
        self.out = self.xs
        return 0

    def allocates(self) -> int:
        return len([1, 2])

    def sets_again_in_an_expression(self) -> int:
        count = 0
        if (count := self.count) > 3:
            return 3
        return count


@record
class Series(Dispatching):
    length: int
    rng: Random

    def total(self) -> float:
        return self.mean() * self.weight()

    @dispatched
    def mean(self) -> float:
        total = 0.0
        for _ in range(self.length):
            total += math.tanh(self.rng.gauss()) / self.length
        return total

    @hot
    @dispatched
    def weight(self) -> float:
        return -1.5 * self.length


def make(xs=(), **fields):
    links = [Link(value=x) for x in xs]
    return Bench(xs=Floats(xs), out=Floats(), links=Records(links), keeps=links, **fields)


def bound(method, bench, polish):
    linked = jit.compile_function(method, Bench, polish=polish)
    function = ctypes.PYFUNCTYPE(SCALARS.get(linked.result), *[ctypes.c_void_p] * 2)(linked.address)
    return lambda: function(bench.pointer, ctypes.byref(ctypes.c_bool()))


@pytest.mark.parametrize("polish", jit.Polish)
@pytest.mark.parametrize("method", [Bench.loops, Bench.logic, Bench.pointers])
@settings(max_examples=100)
@given(st.lists(st.floats(-20, 20) | st.sampled_from([math.nan, -math.inf]), max_size=12))
def test_it_agrees_with_python(method, polish, xs):
    plain, compiled = make(xs), make(xs)
    assert bound(method, compiled, polish)() == method(plain)
    np.testing.assert_array_equal(compiled.out.tolist(), plain.out.tolist())


@pytest.mark.parametrize("polish", jit.Polish)
def test_an_exception_stops_all_callers_and_leaves_the_code_usable(polish):
    bench = make([1.0, 2.0, -3.0, 4.0])
    run = bound(Bench.fails, bench, polish)
    with pytest.raises(ValueError, match=r"-3 at 2 of 4"):
        run()
    assert bench.count == 2
    bench.xs[2] = 3.0
    assert run() == 6


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (Bench.truncates, TypeError),
        (Bench.repoints, TypeError),
        (Bench.allocates, SyntaxError),
        (Bench.sets_again_in_an_expression, SyntaxError),
    ],
)
def test_it_refuses_what_it_would_get_wrong(method, error):
    with pytest.raises(error):
        tiered.bind(method, make())


def test_code_is_optimised_once_it_has_run_for_long_and_gives_the_same_numbers(sabotage):
    sabotage(tiered, "STEPS_TO_REPAY_OPTIMISING", 10)
    generators = Generator(1), Generator(1)
    compiled, plain = (Series(length=3, rng=each.compiled) for each in generators)
    run = tiered.bind(Series.total, compiled)

    def optimised_after(calls):
        assert [run() for _ in range(calls)] == [plain.total() for _ in range(calls)]
        methods = {
            Series.total: tiered.compile_tiered(Series.total, Series),
            **{method: compiled.methods[method.index] for method in (Series.mean, Series.weight)},
        }
        return [
            method.__name__
            for method, code in methods.items()
            if code.address == jit.compile_function(method, Series).address
        ]

    assert optimised_after(2) == ["weight"]
    compiled.length = plain.length = 5000  # the turns of a loop count too
    assert optimised_after(2) == ["mean", "weight"]
    compiled.length = plain.length = 1
    assert optimised_after(2000) == ["total", "mean", "weight"]


def test_it_reads_a_function_to_its_last_line_and_no_further():
    # fmt: off
    def ragged(
        self,
    ) -> int:
        total = self.count
    # A comment may begin anywhere.

        return (
            total + 1

        )
    assert tiered.bind(ragged, make(count=3))() == 4
    # fmt: on


def test_a_decorated_function_may_be_only_a_docstring():
    @hot
    def nothing(self) -> None:
        """It has no line of bytecode but its decorator's."""

    assert bound(nothing, make(), jit.Polish.QUICK)() is None


@pytest.mark.parametrize("line", [None, "def another() -> int: return 0\n", ")\n", "\n"])
def test_without_its_source_it_warns_and_runs_python(monkeypatch, line):
    def fresh(self) -> int:
        return self.count

    monkeypatch.setattr(linecache, "getlines", lambda *_: [line] * 1000 if line else [])
    with pytest.warns(UserWarning, match="moves will be slow"):
        assert tiered.bind(fresh, make(count=3))() == 3


def test_python_checks_bounds():
    with pytest.raises(IndexError):
        Floats([1.0])[1]


def test_random_numbers_follow_their_laws_and_share_a_stream_with_python():
    rng, count = Generator(0), 20_000
    bench = make(count=count, rng=rng.compiled)
    tiered.bind(Bench.draws, bench)()
    columns = np.reshape(bench.out.tolist(), (count, 3)).T
    level = 2 * stats.norm.sf(MAX_Z)
    assert stats.kstest(columns[0], "norm").pvalue > level
    assert stats.kstest(columns[1], "expon").pvalue > level
    assert stats.chisquare(np.bincount(columns[2].astype(int), minlength=7)).pvalue > level
    rng.seed(5)
    both = [rng.random(), rng.compiled.random(), rng.gauss()]
    rng.seed(5)
    assert both == [rng.compiled.random(), rng.random(), rng.gauss()]


def test_consecutive_seeds_start_unrelated_streams():
    firsts = [Generator(seed).random() for seed in range(2000)]
    assert stats.kstest(firsts, "uniform").pvalue > 2 * stats.norm.sf(MAX_Z)
    assert abs(np.corrcoef(firsts[1:], firsts[:-1])[0, 1]) < MAX_Z / math.sqrt(2000)


@pytest.mark.parametrize("exported", [True, False])
def test_special_functions_are_scipys(exported, monkeypatch):
    if not exported:
        monkeypatch.delattr(special.cython_special, "__pyx_capi__")
    for name in ("erfinv", "log_ndtr", "ndtri", "psi"):
        assert special._from_scipy(name)(0.3) == getattr(scipy_special, name)(0.3)

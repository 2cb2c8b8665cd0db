"""Compares every tier of the compiler with replay."""

from contextlib import ExitStack

import numpy as np
import pytest

from numpyro_npimcmc.runtime import code_cache
from numpyro_npimcmc.runtime.blocks import RESULTS
from numpyro_npimcmc.tracing import lookup, symbolic
from tests.checks import stock, target_of


def assert_tiers_agree(model, seeds=(0,), tolerance=2e-4):
    compiled, replay = target_of(model), target_of(model, jit=False)
    for seed in seeds:
        oracle = stock(seed)
        expected = {what: replay.evaluate(what, oracle) for what in ("gradient", "values")}
        expected["weight"] = expected["gradient"][0], expected["gradient"][1][:1]
        for what, (expected_path, expected_results) in expected.items():
            for tier in ("recorded", "interpreted", "machine code"):
                if tier == "machine code":
                    promote(compiled, what)
                x = stock(seed)
                path, results = compiled.evaluate(what, x)
                assert path.addresses == expected_path.addresses
                assert list(x) == list(oracle), "it must read what the model reads, in that order"
                assert [site[:2] for site in path.sites] == [s[:2] for s in expected_path.sites]
                keep = 1 if what == "gradient" and expected_path.blind else None
                message = f"{what}, {tier}, seed {seed}"
                assert_close(results[:keep], expected_results[:keep], tolerance, message)
                if tier == "interpreted":
                    interpreted = results
                elif tier == "machine code":  # both compute in 64 bits
                    assert_close(results, interpreted, 1e-9, message)
    return compiled


def assert_serves_all_sizes(model, points):
    """The oracle is the interpreter, on operations that JAX traces for each size alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lookup, "_by_shapes", {})
        patch.setattr(symbolic, "MAX_SYMBOLS", 0)
        alone = target_of(model)
        expected = [{w: alone.evaluate(w, x)[1] for w in ("gradient", "values")} for x in points]
    target = target_of(model)
    for x, by_kind in zip(points, expected, strict=True):
        for what, results in by_kind.items():
            for tier in ("recorded", "interpreted", "machine code"):
                if tier == "machine code":
                    promote(target, what)
                # Arithmetic on a size is rounded to 32 bits at other steps if JAX does it.
                assert_close(target.evaluate(what, x)[1], results, 1e-6, f"{what}, {tier}")
    return target


def assert_caches_change_nothing(target, x, steps=12):
    """Moves one coordinate at a time, and takes back every other move, as a chain does.

    At each point, machine code must give the very bits that it gives from cold caches.
    """
    rng = np.random.default_rng(0)
    for what in ("weight", "gradient"):
        for step in range(steps):
            path, _ = in_machine_code(target, what, x)
            moved = path.addresses[rng.integers(len(path.addresses))]
            before, x[moved] = x[moved], x[moved] + rng.normal(0, 0.3)
            for _ in range(2):
                _, warm = in_machine_code(target, what, x)
                with ExitStack() as stack:
                    for program in programs_of(target, what):
                        if program.code.address:
                            layout = program._executable.layout
                            stack.enter_context(layout.without_caches(program.code.array))
                    _, cold = target.evaluate(what, x)
                np.testing.assert_array_equal(warm, cold, f"{what}, step {step}")
                if step % 2:
                    x[moved] = before


def in_machine_code(target, what, x):
    for _ in range(2):  # the first may be a real run
        target.evaluate(what, x)
    promote(target, what)
    return target.evaluate(what, x)


def forget_operations(monkeypatch):
    """For a test that breaks their making."""
    monkeypatch.setattr(lookup, "_by_shapes", {})
    monkeypatch.setattr(lookup, "_by_pattern", {})
    monkeypatch.setattr(code_cache, "_shared", {})


def assert_close(results, expected, tolerance, message=""):
    scale = 1 + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(initial=0)
    np.testing.assert_allclose(results, expected, 0, tolerance * scale, err_msg=message)


def programs_of(target, what):
    """Those that served the last evaluation."""
    forms = [block.form for block in target.reader.route.blocks.tolist()]
    return [form.programs[i] for form in forms if (i := RESULTS.index(what)) in form.programs]


def promote(target, what):
    for program in programs_of(target, what):
        if not program.code.address:
            program.use_machine_code()

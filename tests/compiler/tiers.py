"""Compares every tier of the compiler with replay."""

import numpy as np

from tests.checks import stock, target_of


def assert_tiers_agree(model, seeds=(0,), xla=True, tolerance=2e-4):
    compiled, replay = target_of(model), target_of(model, jit=False)
    hint = None
    for seed in seeds:
        oracle = stock(seed)
        expected = {what: replay.evaluate(what, oracle, None) for what in ("gradient", "values")}
        expected["weight"] = expected["gradient"][0], expected["gradient"][1][:1]
        for what, (expected_path, expected_results) in expected.items():
            for tier in ("tree", "tape", "use_python", *["use_xla"] * (xla and what == "gradient")):
                if tier.startswith("use_"):
                    if not hint.reusable:
                        continue
                    getattr(hint.program(what), tier)()
                x = stock(seed)
                hint, results = compiled.evaluate(what, x, hint)
                assert hint.addresses == expected_path.addresses
                assert list(x) == list(oracle), "it must read what the model reads, in that order"
                assert [site[:2] for site in hint.sites] == [s[:2] for s in expected_path.sites]
                keep = 1 if what == "gradient" and expected_path.blind else None
                scale = 1 + np.abs(np.nan_to_num(expected_results, posinf=0, neginf=0)).max()
                np.testing.assert_allclose(
                    results[:keep],
                    expected_results[:keep],
                    atol=tolerance * scale,
                    err_msg=f"{what}, {tier}, seed {seed}",
                )
                if tier == "use_python":
                    assert_machine_code_gives(results, hint.program(what), x)
    return compiled


def assert_machine_code_gives(expected, program, x):
    """Both compute in 64 bits, so they agree closely. Returns whether there is machine code."""
    if code := program.compile_machine_code():
        results, inputs = code.num_results, list(x.values())
        assert code.run(0) < 0 or not inputs, "it must ask for the coordinates"
        for i, value in enumerate(inputs):
            code.memory[results + i] = value
        assert code.run(len(inputs)) == 0
        scale = 1 + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(initial=0)
        np.testing.assert_allclose(code.memory.tolist()[: len(expected)], expected, 0, 1e-9 * scale)
    return code is not None

"""Imports point one way."""

import ast

from tests.checks import ROOT

LAYERS = [
    "native",
    "compiler",
    "joins",
    "model",
    "moves",
    "toolkit",
    "runner",
    "posterior",
    "kernels",
]


def imports(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]


def test_no_layer_imports_one_above_it():
    for i, layer in enumerate(LAYERS):
        for path in (ROOT / "numpyro_npimcmc" / layer).rglob("*.py"):
            ours = {name[1] for name in imports(path) if name[0] == "numpyro_npimcmc" and name[1:]}
            assert ours.isdisjoint(LAYERS[i + 1 :]), path
            if layer == "moves":
                assert ours.isdisjoint(["compiler", "joins", "model"]), path
                assert not any(name[0] in ("jax", "numpyro") for name in imports(path)), path

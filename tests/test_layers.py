"""Imports point one way."""

import ast

from tests.checks import ROOT

LAYERS = [
    {"_support"},
    {"native"},
    {"ir"},
    {"codegen"},
    {"tracing"},
    {"runtime"},
    {"model"},
    {"moves", "adaptation"},  # a move owns its tuner, which tries out other moves
    {"runner"},
    {"posterior"},
    {"kernels"},
]


def imports(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node.module.split(".") for node in nodes if isinstance(node, ast.ImportFrom)]


def packages(path):
    return {name[1] for name in imports(path) if name[0] == "numpyro_npimcmc" and name[1:]}


def sources(layer):
    return [path for name in layer for path in (ROOT / "numpyro_npimcmc" / name).rglob("*.py")]


def test_no_layer_imports_one_above_it():
    for i, layer in enumerate(LAYERS):
        assert sources(layer)
        for path in sources(layer):
            assert packages(path).isdisjoint(set().union(*LAYERS[i + 1 :])), path


def test_the_built_in_moves_know_a_model_only_by_its_graph():
    for path in sources({"moves", "adaptation"}):
        if path.parent.name != "custom":
            assert packages(path).isdisjoint(["ir", "codegen", "tracing", "model"]), path
            assert not any(name[0] in ("jax", "numpyro") for name in imports(path)), path

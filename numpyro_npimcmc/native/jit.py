"""Compiles functions in this process. Nothing is written to disk."""

import ast
import enum
import functools
from collections.abc import Callable, Mapping
from types import NoneType
from typing import Any

import llvmlite.binding as llvm

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.native import linker
from numpyro_npimcmc.native.lowering import ENTRY, Definition, Linked, Module, definition_of
from numpyro_npimcmc.native.primitives import Memory

_ANNOTATIONS = {"float": float, "int": int, "bool": bool, "Memory": Memory, "None": NoneType}


class Polish(enum.Enum):
    """How long LLVM may work on a function."""

    NONE = enum.auto()  # for long, straight code that runs once for each call
    QUICK = enum.auto()  # inlines and removes variables, but generates code as fast as it can
    REGISTERS = enum.auto()  # likewise, with good use of registers, which takes four times as long
    VECTORS = enum.auto()

    @property
    def level(self) -> int:
        """LLVM's level of optimisation."""
        return {Polish.REGISTERS: 1, Polish.VECTORS: 2}.get(self, 0)


@collection_paused()
def compile_source(source: str, names: Mapping[str, Any], polish: Polish) -> Linked:
    """Compiles the text of one annotated function."""
    syntax: Any = ast.parse(source).body[0]
    parameters = [_ANNOTATIONS[ast.unparse(arg.annotation)] for arg in syntax.args.args]
    hints = {"return": _ANNOTATIONS[ast.unparse(syntax.returns)]}
    return compile_module(Module(Definition(syntax, names, hints), parameters), polish)


@functools.cache
@collection_paused()
def compile_function(
    function: Callable[..., Any], *parameters: Any, polish: Polish = Polish.REGISTERS
) -> Linked:
    return compile_module(Module(definition_of(function), parameters), polish)


def compile_module(source: Module, polish: Polish) -> Linked:
    with linker.lock:
        machine = linker.shared_machine(polish.level)
        module = linker.parse(source.text, machine)
        _optimise(module, machine, polish)
        address, engine = linker.link(module, machine, ENTRY)
    return Linked(address, source.parameters, source.result, (engine, source.linked))


def _optimise(module: Any, machine: Any, polish: Polish) -> None:
    if polish is Polish.NONE:
        return
    options = llvm.create_pipeline_tuning_options(polish.level)
    options.loop_vectorization = polish is Polish.VECTORS
    options.loop_interleaving = options.loop_unrolling = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    if polish is Polish.VECTORS:
        passes = builder.getModulePassManager()
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)

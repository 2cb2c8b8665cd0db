"""Compiles functions in this process. Nothing is written to disk."""

import ast
import ctypes
import enum
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from types import NoneType
from typing import Any

import llvmlite.binding as llvm

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.native import linker
from numpyro_npimcmc.native.lowering import ENTRY, Definition, Linked, Module, definition_of
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.native.records import SCALARS, R

_ANNOTATIONS = {"float": float, "int": int, "bool": bool, "Memory": Memory, "None": NoneType}
_lock = threading.Lock()


class Polish(enum.Enum):
    """How long LLVM may work on a function."""

    NONE = 0  # for long, straight code that runs once for each call
    REGISTERS = 1
    VECTORS = 2


def compile_source(source: str, names: Mapping[str, Any], polish: Polish) -> Linked:
    """Compiles the text of one annotated function."""
    syntax: Any = ast.parse(source).body[0]
    parameters = [_ANNOTATIONS[ast.unparse(arg.annotation)] for arg in syntax.args.args]
    hints = {"return": _ANNOTATIONS[ast.unparse(syntax.returns)]}
    return _link(Definition(syntax, names, hints), parameters, polish)


@functools.cache
def compile_function(
    function: Callable[..., Any], *parameters: Any, polish: Polish = Polish.REGISTERS
) -> Linked:
    return _link(definition_of(function), parameters, polish)


def bind(method: Callable[[R], Any], owner: R) -> Callable[[], Any]:
    """The method as machine code, or with a warning as it is, if this system cannot run that."""
    try:
        linked = compile_function(method, type(owner))
    except (OSError, RuntimeError) as error:  # no source file, or no executable memory
        emit(CompilerWarning(f"The compiler failed, so the moves will be slow. {error}"))
        return functools.partial(method, owner)
    # This prototype keeps the interpreter's lock, which calls back to Python need.
    function = ctypes.PYFUNCTYPE(SCALARS.get(linked.result), ctypes.c_void_p)(linked.address)
    function.linked = linked  # type: ignore[attr-defined]
    return functools.partial(function, owner.pointer)


@collection_paused()
def _link(definition: Definition, parameters: Sequence[Any], polish: Polish) -> Linked:
    source = Module(definition, parameters)
    with _lock:
        machine = _machine(polish)
        module = llvm.parse_assembly(str(source))
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        _optimise(module, machine, polish)
        address, engine = linker.link(module, machine, ENTRY)
    return Linked(address, tuple(parameters), source.result, (engine, source.linked))


def _optimise(module: Any, machine: Any, polish: Polish) -> None:
    if polish is Polish.NONE:
        return
    options = llvm.create_pipeline_tuning_options(polish.value)
    options.loop_vectorization = polish is Polish.VECTORS
    options.loop_interleaving = options.loop_unrolling = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    if polish is Polish.VECTORS:
        passes = builder.getModulePassManager()
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)


@functools.cache
def _machine(polish: Polish) -> Any:
    return linker.host_machine(polish.value)

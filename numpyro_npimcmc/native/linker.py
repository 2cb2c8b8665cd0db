"""Puts compiled code into this process.

LLVM aborts the process when code cannot reach its constants, or when it misses a symbol. Like
Numba, this uses MCJIT and the large code model. It also forces llvmlite's memory manager, which
gives all sections of an object one block, on every processor. Numba uses that manager only on
64-bit Arm. llvmlite's ORC interface has no such manager, and its JITLink does not exist on Windows.
"""

import functools
import itertools
import threading
from typing import Any

import llvmlite.binding as llvm

OBJECTS_PER_ENGINE = 32
"""An engine is expensive to make, but frees code only as a whole, once none of it is in use."""

lock = threading.Lock()  # for all work with LLVM
_serial = itertools.count()
_engines: list[Any] = []  # the one that is being filled


def host_machine(level: int) -> Any:
    """The code generator for this processor, at an optimisation level."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(
        llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten(),
        opt=level,
        reloc={"x86": "static", "ppc": "pic"}.get(target.name[:3], "default"),
        codemodel="jitdefault",  # on Windows this also selects ELF, the one format that MCJIT reads
        jit=True,
    )


shared_machine = functools.cache(host_machine)


def parse(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module


def link_text(text: str, entry: str) -> tuple[int, Any]:
    """Compiles LLVM's assembly language as it stands."""
    with lock:
        return link(parse(text, shared_machine(0)), shared_machine(0), entry)


def link(module: Any, machine: Any, entry: str) -> tuple[int, Any]:
    """The address of a module's function, and the object that keeps it alive."""
    number = next(_serial)
    if number % OBJECTS_PER_ENGINE == 0 or not _engines:
        llvm.check_jit_execution()
        empty = llvm.parse_assembly("")
        empty.triple = machine.triple
        _engines[:] = [llvm.create_mcjit_compiler(empty, host_machine(0), use_lmm=True)]
    for function in module.functions:
        external = function.is_declaration and not function.name.startswith("llvm.")
        if external and not llvm.address_of_symbol(function.name):
            raise RuntimeError(f"This process has no C function named {function.name!r}.")
    engine, name = _engines[0], f"{entry}{number}"
    module.get_function(entry).name = name
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine.emit_object(module)))
    engine.finalize_object()
    if not (address := engine.get_function_address(name)):
        raise RuntimeError("LLVM could not load the code that it had compiled.")
    return address, engine

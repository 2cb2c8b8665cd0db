"""LLVM's linker aborts the process where it fails, so nothing may lead it to."""

import gc
import math
import mmap
import sys
import weakref

import llvmlite.binding as llvm
import pytest

from numpyro_npimcmc.native import jit, linker
from numpyro_npimcmc.native.primitives import by_address

SOURCE = "def f(x: float) -> float:\n return 1.25 * exp(x) + 0.75"


@by_address
def call(address: int, x: float) -> float:
    raise NotImplementedError


def compiled(polish=jit.Polish.NONE):
    return jit.compile_source(SOURCE, vars(math), polish)


@pytest.mark.skipif(sys.platform == "win32", reason="it reserves addresses as POSIX does")
def test_code_reaches_its_constants_where_free_pages_lie_gigabytes_apart():
    def reserve(size):
        return mmap.mmap(-1, size, mmap.MAP_PRIVATE, prot=0)

    kept = [compiled(polish) for polish in jit.Polish]
    kept += [reserve(mmap.PAGESIZE) for _ in range(2000)]  # fills the gaps that there are
    pairs = [(reserve(5 << 30), reserve(mmap.PAGESIZE)) for _ in range(50)]
    for _, page in pairs:  # leaves single pages, each out of the others' reach
        page.close()
    kept += [compiled(polish) for polish in jit.Polish for _ in range(5)]
    assert [call(linked.address, 0.0) for linked in kept[-15:]] == [2.0] * 15


def test_a_missing_symbol_is_an_exception():
    module = llvm.parse_assembly(
        "declare void @nowhere()\ndefine void @entry() {\ncall void @nowhere()\nret void\n}"
    )
    with pytest.raises(RuntimeError, match="nowhere"):
        linker.link(module, linker.host_machine(0), "entry")


def test_code_lives_as_long_as_it_is_used_and_no_longer(monkeypatch):
    monkeypatch.setattr(linker, "OBJECTS_PER_ENGINE", 1)
    kept, dropped = compiled(), weakref.ref(compiled().library[0])
    compiled()
    gc.collect()
    assert dropped() is None
    assert call(kept.address, 0.0) == 2.0

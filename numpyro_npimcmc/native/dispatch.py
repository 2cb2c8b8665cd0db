"""Methods that subclasses may override, in machine code too.

Each is compiled on its first call, once for all subclasses that share it. So a model pays only for
the code that it uses.
"""

import functools
from typing import Any

from numpyro_npimcmc.native import jit
from numpyro_npimcmc.native.builder import hints_of, resolve
from numpyro_npimcmc.native.lowering import lower_callee
from numpyro_npimcmc.native.primitives import DISPATCHED, in_python
from numpyro_npimcmc.native.records import Record, Records, record
from numpyro_npimcmc.native.tiered import Tiered, compile_tiered

MAX_METHODS = 64


@record
class Dispatching(Record):
    """A record that has methods marked as ``dispatched``."""

    methods: Records[Tiered | None]  # None until a method is first called

    def __init__(self, **fields: Any) -> None:
        super().__init__(methods=_table(type(self)), **fields)

    @in_python
    def compile_method(self, index: int) -> None:
        """Machine code calls this for a method that is missing, or due to be optimised."""
        if (compiled := self.methods[index]) is not None:
            compiled.optimise()
            return
        name = DISPATCHED[index]
        owner: Any = next(cls for cls in type(self).__mro__ if name in vars(cls))
        method = vars(owner)[name]
        if variables := getattr(owner, "__parameters__", ()):
            owner = owner[variables[0].__bound__]
        *parameters, _ = (resolve(hint, owner) for hint in hints_of(method).values())
        self.methods[index] = compile_tiered(method, owner, *parameters)


@functools.cache
def _table(cls: type) -> Records[Tiered | None]:
    return Records([None] * MAX_METHODS)


def clear_caches() -> None:
    """Records that are made from now on get their methods compiled afresh."""
    jit.compile_function.cache_clear()
    lower_callee.cache_clear()
    compile_tiered.cache_clear()
    _table.cache_clear()

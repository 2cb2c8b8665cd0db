"""Functions that are compiled quickly at first, and optimised once they have run for long.

LLVM's optimising code generator takes four times as long as its quick one, and most functions never
win that time back. Both compute the same numbers, so the moment of the change affects no draw.
"""

import ctypes
import functools
from collections.abc import Callable
from types import NoneType
from typing import Any

from numpyro_npimcmc._support.garbage import collection_paused
from numpyro_npimcmc.alerts import CompilerWarning, emit
from numpyro_npimcmc.native import bridge
from numpyro_npimcmc.native.jit import Polish, compile_function, compile_module
from numpyro_npimcmc.native.lowering import Linked, Module, definition_of
from numpyro_npimcmc.native.records import SCALARS, R, Record, record

STEPS_TO_REPAY_OPTIMISING = 6000
"""Calls and turns of loops, for each instruction that LLVM would have to optimise."""

_NEVER = 2**62
_UNREAD_FLAG = ctypes.byref(ctypes.c_bool())  # of failure, which Python learns of by the exception


@record
class Tiered(Record):
    """Before each call, the caller must :meth:`optimise` it if ``countdown`` is not positive."""

    address: int
    countdown: int  # the quick code lowers it as it runs

    @collection_paused()
    def __init__(self, function: Callable[..., Any], *parameters: Any) -> None:
        super().__init__()
        self.function, self._signature = function, (function, *parameters)
        self._versions: list[Linked] = []  # the quick one may still be running when it is replaced
        if hasattr(function, "is_hot"):
            self.optimise()
            return
        countdown = self.pointer + Tiered.countdown.offset  # type: ignore[attr-defined]
        module = Module(definition_of(function), parameters, countdown)
        self._use(compile_module(module, Polish.QUICK), STEPS_TO_REPAY_OPTIMISING * module.size)

    def optimise(self) -> None:
        self._use(compile_function(*self._signature), _NEVER)

    def _use(self, linked: Linked, countdown: int) -> None:
        self._versions.append(linked)
        # This prototype keeps Python's lock, and raises an exception that is left pending.
        prototype = ctypes.PYFUNCTYPE(SCALARS.get(linked.result), *[ctypes.c_void_p] * 2)
        self._call, self._returns = prototype(linked.address), linked.result is not NoneType
        self.address, self.countdown = linked.address, countdown

    def call_on(self, owner: int) -> Any:
        """Calls it from Python, if its one parameter is a record. That is given by its address.

        One that returns nothing may run without Python's lock.
        """
        if self.countdown <= 0:
            self.optimise()
        if self._returns or not bridge.unlocks():
            return self._call(owner, _UNREAD_FLAG)
        return bridge.call_unlocked(self.address, owner, _UNREAD_FLAG)


compile_tiered = functools.cache(Tiered)


def bind(method: Callable[[R], Any], owner: R) -> Callable[[], Any]:
    """The method as machine code, or with a warning as it is, if this system cannot run that.

    The caller must keep the owner alive.
    """
    try:
        tiered = compile_tiered(method, type(owner))
    except (OSError, RuntimeError) as error:  # no source file, or no executable memory
        emit(CompilerWarning(f"The compiler failed, so the moves will be slow. {error}"))
        return functools.partial(method, owner)
    return functools.partial(tiered.call_on, owner.pointer)

"""The ways between Python and machine code that may run without Python's global lock.

NumPyro's handlers and our patches of libraries are global, so the Python parts of all chains take
turns under :data:`turn`. A chain gives up both locks while it is in machine code, and each call
back to Python takes them again.
"""

import ctypes
import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numpyro_npimcmc.native import linker

MAX_ARGUMENTS = 4  # of a call back, with the object whose method it calls

turn: Any = threading.RLock()

# An exception stays pending, and so does one that an earlier call left.
_CALL_BACK = """
declare i32 @PyGILState_Ensure()
declare void @PyGILState_Release(i32)
declare ptr @PyErr_Occurred()
declare ptr @PyObject_CallFunction(ptr, ptr, ...)
declare void @Py_DecRef(ptr)
define i1 @entry(ptr %format, ptr %name, i64 %a, i64 %b, i64 %c, i64 %d) nounwind {
start:
  %state = call i32 @PyGILState_Ensure()
  %pending = call ptr @PyErr_Occurred()
  %clear = icmp eq ptr %pending, null
  br i1 %clear, label %call, label %end
call:
  %result = call ptr (ptr, ptr, ...) @PyObject_CallFunction(ptr inttoptr (i64 DISPATCH to ptr),
    ptr %format, ptr %name, i64 %a, i64 %b, i64 %c, i64 %d)
  call void @Py_DecRef(ptr %result)
  %true = icmp eq ptr %result, inttoptr (i64 TRUE to ptr)
  br label %end
end:
  %succeeded = phi i1 [false, %start], [%true, %call]
  call void @PyGILState_Release(i32 %state)
  ret i1 %succeeded
}"""

_UNLOCKED = """
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
define void @entry(ptr %function, ptr %owner, ptr %failed) nounwind {
  %state = call ptr @PyEval_SaveThread()
  call void %function(ptr %owner, ptr %failed)
  call void @PyEval_RestoreThread(ptr %state)
  ret void
}"""


class _Local(threading.local):
    unlocks = False
    crossings = 0


_local = _Local()


def _dispatch(name: str, owner: Any, *args: Any) -> bool:
    _local.crossings += 1
    with turn:
        return getattr(owner, name)(*args) is not False


@functools.cache
def call_back() -> tuple[int, Any]:
    """The address of a function that calls a method of a Python object, and what keeps it alive.

    It takes a format for `Py_BuildValue`, the method's name, the object and its arguments, and
    returns false if the method raised or returned False.
    """
    text = _CALL_BACK.replace("DISPATCH", str(id(_dispatch))).replace("TRUE", str(id(True)))
    return linker.link_text(text, "entry")


@functools.cache
def _unlocked() -> tuple[Callable[..., None], Any]:
    address, engine = linker.link_text(_UNLOCKED, "entry")
    return ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address), engine


def unlocks() -> bool:
    return _local.unlocks


def call_unlocked(address: int, owner: int, failed: Any) -> None:
    """Calls a function of one record without either lock. This thread must have the turn."""
    function, _ = _unlocked()
    held = turn._release_save()  # as `threading.Condition` does, so Ctrl-C cannot lose the turn
    try:
        function(address, owner, failed)
    finally:
        turn._acquire_restore(held)


class Unlocking:
    """Decides whether a chain gives up the locks, by how often it has lately needed them back.

    :param most: the calls back to Python per second of work, above which it keeps them.
    """

    def __init__(self, most: float) -> None:
        self._most, self._pays = most, False

    @contextmanager
    def if_it_pays(self) -> Iterator[None]:
        before, crossings, began = _local.unlocks, _local.crossings, time.thread_time()
        _local.unlocks = self._pays
        try:
            yield
        finally:
            _local.unlocks = before
        self._pays = _local.crossings - crossings <= self._most * (time.thread_time() - began)

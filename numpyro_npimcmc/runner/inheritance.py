"""The settings of Python, NumPy, JAX and NumPyro that a worker takes over from its caller."""

import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import numpyro

from numpyro_npimcmc._support import internals

# The ends of the names of JAX's options that describe a machine, and their values when unset.
_OF_THE_MACHINE = "_platforms", "_platform_name", "_device", "_devices", "_dir"
_UNSET = None, "", "all", -1

# Most settings hold for a whole process, so chains on the threads of one worker take turns. That
# costs nothing, since a chain holds Python's global lock anyway.
_turn = threading.RLock()


class Settings(NamedTuple):
    """They hold no array or device, so a worker can unpickle them without starting JAX."""

    recursion_limit: int
    numpy_errors: Mapping[str, Any]
    jax_options: Mapping[str, Any]
    validates: bool
    loops_in_python: bool

    @classmethod
    def of_this_thread(cls) -> Self:
        """Includes what context managers have set, but no option of hardware that is unset."""
        options = {
            name: value
            for name, value in _jax_options().items()
            if not (name.endswith(_OF_THE_MACHINE) and value in _UNSET)
        }
        switches = internals.validates(), internals.loops_in_python()
        return cls(sys.getrecursionlimit(), np.geterr(), options, *switches)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Restores the worker's own afterwards, for it may go on to other people's jobs."""
        with _turn, ExitStack() as stack:
            stack.callback(sys.setrecursionlimit, sys.getrecursionlimit())
            sys.setrecursionlimit(self.recursion_limit)

            # JAX's options are set globally, since JAX may call the model from another thread.
            own = _jax_options()
            changed = [name for name in own if self.jax_options.get(name, own[name]) != own[name]]
            stack.callback(_update_jax, {name: own[name] for name in changed})
            _update_jax({name: self.jax_options[name] for name in changed})

            stack.enter_context(jax.enable_x64(self.jax_options["jax_enable_x64"]))
            stack.enter_context(np.errstate(**self.numpy_errors))
            stack.enter_context(numpyro.validation_enabled(self.validates))
            if self.loops_in_python:
                stack.enter_context(numpyro.util.control_flow_prims_disabled())
            yield


def _jax_options() -> dict[str, Any]:
    """The default device is given by its platform.

    A platform cannot be chosen once JAX has started, as it has in a worker that is used again.
    The default device can, so it repeats a choice of the CPU.
    """
    options = dict(jax.config.values)
    device = options["jax_default_device"]
    platforms = options["jax_platforms"] or options.get("jax_platform_name")
    options["jax_default_device"] = getattr(device, "platform", device) or (
        "cpu" if platforms == "cpu" else None
    )
    return options


def _update_jax(options: Mapping[str, Any]) -> None:
    for name, value in reversed(list(options.items())):  # a group first, then its members
        try:
            jax.config.update(name, value)
        except RuntimeError:
            if name != "jax_num_cpu_devices":  # which is fixed once JAX starts; a chain needs one
                raise

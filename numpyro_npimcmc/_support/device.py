"""A private CPU device for JAX work that happens inside a callback.

A callback occupies the queue of the client that called it. If it then sends work to the same client
and waits for the result, the two wait for each other forever.
"""

import functools
from typing import Any

from jaxlib import xla_client


@functools.cache
def host_device() -> Any:
    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]

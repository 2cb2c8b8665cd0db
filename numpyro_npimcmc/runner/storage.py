"""The format of pickled kernels and states.

A pickle names only these things of ours: the public classes, the ``load_*`` functions of
``state``, ``workers.in_workers``, and ``target.address``. All else is built-in or NumPy data. A
change to its layout raises the version, and adds a migration to the loader.
"""

from array import array
from typing import Any

from numpyro_npimcmc.runner.archive import Snapshot

FORMAT_VERSION = 2


def check(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This was stored in format {version}, but this numpyro_npimcmc reads formats up to "
            f"{FORMAT_VERSION}. Upgrade numpyro_npimcmc to open it."
        )


def dump(snapshot: Snapshot) -> dict[str, Any]:
    return snapshot._asdict() | {"coordinates": list(snapshot.x.values())}


def load(fields: dict[str, Any]) -> Snapshot:
    return Snapshot(**fields)._replace(coordinates=array("d", fields["coordinates"]).tobytes())

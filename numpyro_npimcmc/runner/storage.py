"""The format of pickled kernels and states.

A pickle names only these things of ours: the public classes, the ``load_*`` functions of
``state``, ``workers.in_workers``, and ``target.address``. All else is built-in or NumPy data. A
change to its layout raises the version, and adds a migration to the loader.
"""

import copy
from array import array
from typing import Any

from numpyro_npimcmc.moves.ledger import Ledger
from numpyro_npimcmc.runner.archive import Snapshot

FORMAT_VERSION = 4


def check(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This was stored in format {version}, but this numpyro_npimcmc reads formats up to "
            f"{FORMAT_VERSION}. Upgrade numpyro_npimcmc to open it."
        )


def dump(snapshot: Snapshot) -> dict[str, Any]:
    ledger = snapshot.ledger and copy.deepcopy(vars(snapshot.ledger))
    return snapshot._asdict() | {"coordinates": list(snapshot.x.values()), "ledger": ledger}


def load(fields: dict[str, Any]) -> Snapshot:
    ledger = Ledger(**fields["ledger"]) if fields.get("ledger") else None  # from format 3
    coordinates = array("d", fields["coordinates"]).tobytes()
    return Snapshot(**fields)._replace(coordinates=coordinates, ledger=ledger)

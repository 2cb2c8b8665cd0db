"""The files of one chain: a log that only grows, and a state that is replaced as a whole.

A save appends to the log, and then renames a new state into place. The state has the length and the
checksum of the log that goes with it, so whatever a broken save left behind is ignored. The state
before it is kept too, in case the disk loses a part of the last save.
"""

import errno
import io
import os
import pickle
import struct
import threading
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from numpyro_npimcmc.alerts import CheckpointWarning, emit
from numpyro_npimcmc.errors import CheckpointError

_HEADER = struct.Struct("<QII")  # the log's length and checksum, and the checksum of the state
_PROTOCOL = 5


class Contents(NamedTuple):
    records: list[Any]  # one for each save
    state: Any  # None if nothing has been saved
    length: int = 0  # of the log
    checksum: int = 0


def read(log: Path) -> Contents:
    """The last save that is whole. This takes no lock, and so may run beside a writer."""
    states = []
    for suffix in (".state", ".previous"):  # a writer moves the first to the second
        with suppress(FileNotFoundError):
            states.append(log.with_suffix(suffix).read_bytes())
    if not states:
        return Contents([], None)
    written = log.read_bytes() if log.exists() else b""
    for state in states:
        length, checksum, own = _HEADER.unpack(state[: _HEADER.size].ljust(_HEADER.size))
        body, part = state[_HEADER.size :], memoryview(written)[:length]
        if (len(part), zlib.crc32(part), zlib.crc32(body)) == (length, checksum, own) and body:
            stream, records = io.BytesIO(written), []
            while stream.tell() < length:
                records.append(pickle.load(stream))
            return Contents(records, pickle.loads(body), length, checksum)
    raise CheckpointError(
        f"The checkpoint {log} is damaged, and has been left as it is. Restore the folder from a "
        f"copy, or delete the files {log.stem}.* in it to run that chain again from its start."
    )


class Writer:
    """Holds a lock on the log until it is closed, or until the process dies."""

    def __init__(self, log: Path) -> None:
        self._path, self._log = log, log.open("ab", buffering=0)
        self._length = self._checksum = 0
        self._in_use = threading.Lock()  # another thread may close it
        try:
            _lock(self._log)
        except BlockingIOError:
            self.close()
            raise CheckpointError(
                f"Another process is running the chain in {log}. Stop it or wait for it, or give "
                "this run another `checkpoint` folder. `read_checkpoint` gives its draws so far."
            ) from None
        except (ImportError, OSError) as error:
            message = f"{log} cannot be locked ({error}), so see to it that only one run uses it."
            emit(CheckpointWarning(message))

    def resume(self) -> Contents:
        """Reads the last save, which the next one then follows."""
        contents = read(self._path)
        self._length, self._checksum = contents.length, contents.checksum
        return contents

    @property
    def is_closed(self) -> bool:
        return self._log.closed

    def save(self, records: list[Any], state: Any) -> None:
        """If this raises an `OSError`, the last save still stands, and it may be tried again."""
        added = b"".join(pickle.dumps(record, _PROTOCOL) for record in records)
        body = pickle.dumps(state, _PROTOCOL)
        length, checksum = self._length + len(added), zlib.crc32(added, self._checksum)
        new, latest, previous = map(self._path.with_suffix, (".new", ".state", ".previous"))
        with self._in_use:
            if not os.path.samestat(os.fstat(self._log.fileno()), self._path.stat()):
                raise OSError(errno.ESTALE, "it was deleted, and now belongs to another run")
            self._log.truncate(self._length)
            write(self._log, added)
            with new.open("wb", buffering=0) as file:
                write(file, _HEADER.pack(length, checksum, zlib.crc32(body)) + body)
            with suppress(FileNotFoundError):
                latest.replace(previous)
            new.replace(latest)
        self._length, self._checksum = length, checksum

    def close(self) -> None:
        with self._in_use:
            self._log.close()


def write(file: io.FileIO, data: bytes) -> None:
    """Returns once all of it is on the disk."""
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]
    os.fsync(file.fileno())


def _lock(file: io.FileIO) -> None:
    import fcntl  # Windows lacks it

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

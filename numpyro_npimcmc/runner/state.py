"""The state that `MCMC` carries, collects and pickles."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_npimcmc._support import internals
from numpyro_npimcmc.runner import health, interrupts, lookahead, padding, storage
from numpyro_npimcmc.runner.archive import Archive, Snapshot, Values
from numpyro_npimcmc.runner.statistics import INTEGERS, REALS

_UNKNOWN = (
    "The sites of a dynamic model are not known while `MCMC` runs, so code under `jit` cannot read "
    "them. Use `mcmc.get_samples()` afterwards, or return all of it from the jitted function."
)


def _field(name: str, doc: str) -> Any:
    table, names = ("integers", INTEGERS) if name in INTEGERS else ("reals", REALS)
    return property(lambda state: getattr(state, table)[..., names.index(name)], doc=doc)


class _Arrays(NamedTuple):
    z: Any
    rng_key: Any
    integers: Any
    reals: Any
    ahead: Any = None  # see `lookahead`


class NPState(_Arrays):
    """The state of a chain. Each of its properties can be an extra field of `MCMC`.

    ``z`` maps latent sites to their values. After a run it holds those that every kept draw had in
    one shape, because `MCMC.print_summary` prints the sites that it finds there. The statistics are
    packed in two arrays, which halves the time that XLA takes to compile the loop.
    """

    __slots__ = ()

    i = _field("i", "The number of transitions so far.")
    dimension = _field("dimension", "The number of coordinates that the model read.")
    num_steps = _field("num_steps", "The integrator steps taken.")
    chance = _field("chance", "0 for a rejection, 1 for an acceptance, more for a look-ahead.")
    overruns = _field("overruns", "The proposals that were rejected for passing a limit.")
    potential_energy = _field("potential_energy", "The coordinates' negative log density.")
    energy = _field("energy", "That, plus the kinetic energy at the end of the trajectory.")
    accept_prob = _field("accept_prob", "That of the first move that had anything to do.")
    mean_accept_prob = _field("mean_accept_prob", "Its mean, so far in warm-up or since.")
    step_size = _field("step_size", "The step size of smooth coordinates, before their scales.")

    @property
    def diverging(self) -> Any:
        """Whether the energy error blew up."""
        return self.integers[..., INTEGERS.index("diverging")] > 0

    @property
    def adapt_state(self) -> Self:
        """Lets NumPyro's extra field ``"adapt_state.step_size"`` work."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        columns = zip(INTEGERS + REALS, _columns(self.integers) + _columns(self.reals), strict=True)
        return load_state, (storage.FORMAT_VERSION, self.z, self.rng_key, dict(columns))


def check_fields(names: Iterable[str]) -> None:
    fields = [*INTEGERS, *REALS, "adapt_state.step_size", "rng_key"]
    for name in names:
        attribute = name.removeprefix("adapt_state.")
        if not (attribute in fields or attribute in (*NPState._fields, "adapt_state")):
            hint = " The sites are in `mcmc.get_samples()`." * name.startswith("z.")
            raise ValueError(
                f"This kernel has no extra field {name!r}.{hint} It has {', '.join(fields)}, and "
                "'~z.name' to leave out a site."
            )


def _columns(table: Any) -> list[Any]:
    return list(np.moveaxis(np.asarray(table), -1, 0))


def load_state(version: int, z: Any, rng_key: Any, statistics: dict[str, Any]) -> NPState:
    storage.check(version)
    if version < 2:
        statistics["overruns"] = np.zeros_like(statistics["i"])
        statistics["step_size"] = np.nan_to_num(statistics["step_size"])
    if version < 3:
        statistics["energy"] = np.full_like(statistics["potential_energy"], np.nan)
    tables = (np.stack([statistics[name] for name in names], -1) for names in (INTEGERS, REALS))
    integers, reals = map(jnp.asarray, tables)
    return NPState(z, rng_key, integers, reals, lookahead.empty(integers.shape[:-1]))


@jax.tree_util.register_pytree_node_class
class Draws(dict[str, Any]):
    """Stands for site values of yet unknown names and shapes: a pytree of one array of handles.

    `MCMC` calls nothing of ours when a run ends, but it does rebuild its pytrees. So rebuilding
    is where a chain's error is raised, and where handles with axes for chains and draws become a
    plain dict of arrays. The handles of a state read as a dict too, which is filled on first use.

    :param omitted: the sites to leave out. None for a state, as opposed to collected draws.
    """

    def __init__(
        self, archive: Archive, handles: Any, omitted: frozenset[str] | None = None
    ) -> None:
        self.archive, self.handles, self._omitted = archive, handles, omitted
        self._filled = False

    def collected(self) -> Self:
        return type(self)(self.archive, self.handles, frozenset())

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Archive, frozenset[str] | None]]:
        return (self.handles,), (self.archive, self._omitted)

    @classmethod
    def tree_unflatten(
        cls, static: tuple[Archive, frozenset[str] | None], leaves: Iterable[Any]
    ) -> Values:
        (archive, omitted), (handles,) = static, leaves
        if (
            omitted is not None
            and isinstance(handles, jax.core.Tracer)
            and internals.is_users_map()
        ):
            raise TypeError(_UNKNOWN)
        if isinstance(handles, jax.Array) and not isinstance(handles, jax.core.Tracer):
            _wait(archive, handles)
            if omitted is not None and archive.under_trace and np.all(handles):
                if internals.is_noting_structure():
                    return cls(archive, handles, omitted)
                return _on_device(_unpack_any(archive, np.asarray(handles)), omitted)
            if handles.ndim == 2 and _is_finished_table(archive, table := np.asarray(handles)):
                return _on_device(_unpack(archive, table, checks=True), omitted or ())
        return cls(archive, handles, omitted)

    def _fill(self) -> None:
        if isinstance(self.handles, jax.core.Tracer):
            raise TypeError(_UNKNOWN)
        if not self._filled:
            self._filled = True
            handles = np.asarray(self.handles)
            chains = [_latents(self.archive, handle) for handle in handles.ravel().tolist()]
            for name, value in chains[0].items():
                if all(name in chain and chain[name].shape == value.shape for chain in chains):
                    values = np.reshape(
                        [chain[name] for chain in chains], handles.shape + value.shape
                    )
                    self[name] = jnp.asarray(values)

    # `extra_fields=("~z.name",)` makes `MCMC` drop a site through these two.

    def copy(self) -> Self:
        return type(self)(self.archive, self.handles, self._omitted)

    def pop(self, name: str, *default: Any) -> Any:
        self._omitted = frozenset([name, *(self._omitted or ())])
        return super().pop(name, None)

    def snapshots(self) -> list[Snapshot]:
        """Of a state's chains."""
        return [self.archive.snapshots[h] for h in np.ravel(self.handles).tolist() if h > 0]

    def restart(self, handle: int, num_warmup: int) -> Snapshot:
        """The start of a new chain, at the point of one of a state's."""
        old, values = self.archive.snapshots[handle], _latents(self.archive, handle)
        return Snapshot(num_warmup, values, addresses=old.addresses, coordinates=old.coordinates)

    def stored(self) -> list[Any]:
        """Each chain's snapshot and latent values, as plain data."""
        return [
            (storage.dump(self.archive.snapshots[h]), _latents(self.archive, h)) if h > 0 else None
            for h in np.ravel(self.handles).tolist()
        ]

    def __reduce__(self) -> tuple[Any, ...]:
        return load_draws, (storage.FORMAT_VERSION, np.shape(self.handles), self.stored())


def load_draws(version: int, shape: tuple[int, ...], chains: list[Any]) -> Draws:
    storage.check(version)
    archive = Archive()
    handles = [archive.add(storage.load(chain[0])) if chain else 0 for chain in chains]
    archive.latents = {h: chain[1] for h, chain in zip(handles, chains, strict=True) if chain}
    return Draws(archive, jnp.asarray(np.reshape(handles, shape), np.int32))


def stack_states(states: Sequence[Any]) -> Any:
    """The state of several chains, from states that may each have an archive of their own."""
    if isinstance(states[0], NPState):
        z = load_draws(storage.FORMAT_VERSION, (len(states),), [s.z.stored()[0] for s in states])
        return NPState(z, *stack_states([state[1:] for state in states]))
    return jax.tree.map(lambda *xs: jnp.stack(xs), *states)


def _filling(name: str) -> Callable[..., Any]:
    def method(self: Draws, *args: Any) -> Any:
        self._fill()
        return getattr(dict, name)(self, *args)

    return method


for _name in [
    "__contains__",
    "__getitem__",
    "__iter__",
    "__len__",
    "__repr__",
    "__or__",
    "get",
    "items",
    "keys",
    "values",
]:
    setattr(Draws, _name, _filling(_name))


def _wait(archive: Archive, handles: jax.Array) -> None:
    try:
        handles.block_until_ready()
    except KeyboardInterrupt as interrupt:
        archive.failure = interrupt  # tells the loop, which runs on another thread, to stop
        handles.block_until_ready()
    if archive.has_ended or archive.failure is not None:
        archive.has_ended = False
        interrupts.release()
        while archive.on_stop:
            archive.on_stop.pop()()
    if archive.failure is not None:
        failure, archive.failure = archive.failure, None
        archive.release()
        raise failure


def _is_finished_table(archive: Archive, table: Any) -> bool:
    """While vectorized chains run, their table is by draw and then by chain."""
    first = [archive.snapshots.get(handle) for handle in table[0, :2].tolist()]
    iterations = [snapshot.iteration for snapshot in first if snapshot is not None]
    return len(set(iterations)) == len(first)


def _unpack(archive: Archive, table: Any, checks: bool = False) -> Values:
    chains = [[archive.snapshots[h] for h in row] for row in table.tolist()]
    arrays, complete = archive.host.unpack(chains)
    for chain, handle in enumerate(table[:, -1].tolist()):
        archive.latents[handle] = {name: np.array(arrays[name][chain, -1]) for name in complete}
    archive.release()
    interrupts.release()
    if checks:
        archive.findings = [
            archive.host.examine(draws, {name: array[i] for name, array in arrays.items()})
            for i, draws in enumerate(chains)
        ]
        health.report(archive.findings, arrays)
    return arrays


def _unpack_any(archive: Archive, handles: Any) -> Values:
    """Keeps the arrays, for the same draws may follow in another shape."""
    flat = handles.ravel().tolist()
    rows, arrays = archive.unpacked
    if not all(handle in rows for handle in flat):
        rows = {handle: row for row, handle in enumerate(flat)}
        table = handles.reshape(-1, handles.shape[-1] if handles.ndim else 1)
        # These are the chains of `pmap` or `vmap`, if `MCMC` itself has applied that.
        checks = handles.ndim == 2 and internals.is_inside_a_run()
        arrays = _unpack(archive, table, checks)
        arrays = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
        archive.unpacked = rows, arrays
    where = np.reshape([rows[handle] for handle in flat], handles.shape)
    return {name: array[where] for name, array in arrays.items()}


def _on_device(arrays: Values, omitted: Collection[str]) -> Values:
    return {name: padding.on_device(a) for name, a in arrays.items() if name not in omitted}


def _latents(archive: Archive, handle: int) -> Values:
    if handle not in archive.latents:
        snapshot = archive.snapshots.get(handle)
        if snapshot is None or snapshot.start_dim is None or archive.host is None:
            return {}
        arrays, complete = archive.host.unpack([[snapshot]])
        archive.latents[handle] = {name: arrays[name][0, 0] for name in complete}
    return archive.latents[handle]

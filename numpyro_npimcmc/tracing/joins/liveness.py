"""Which variables a function may still read. It errs on the side of life."""

import ast
from collections.abc import Sequence
from typing import NamedTuple

Names = frozenset[str]

_COMPOUND = ast.Match, ast.Try, ast.TryStar


class _Exits(NamedTuple):
    """What is live wherever control can go, other than to the next statement."""

    breaks: Names = frozenset()
    continues: Names = frozenset()
    raises: Names = frozenset()


def live_variables(body: Sequence[ast.stmt]) -> dict[ast.stmt, Names]:
    """For each statement, those that are live while its own expressions are evaluated."""
    table: dict[ast.stmt, Names] = {}
    _block(body, frozenset(), _Exits(), table)
    return table


def reads(*nodes: ast.AST | None) -> Names:
    """Nested functions count too, and so does whatever needs a variable to be bound."""
    names = set()
    for node in (inner for outer in nodes if outer for inner in ast.walk(outer)):
        if isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.AugAssign) and isinstance(node.target, ast.Name):
            names.add(node.target.id)
    return frozenset(names)


def _writes(target: ast.expr) -> Names:
    if isinstance(target, ast.Tuple | ast.List):
        return frozenset().union(*map(_writes, target.elts))
    return frozenset([target.id] if isinstance(target, ast.Name) else [])


def _block(
    body: Sequence[ast.stmt], live: Names, exits: _Exits, table: dict[ast.stmt, Names]
) -> Names:
    for statement in reversed(body):
        live = table[statement] = _before(statement, live, exits, table) | exits.raises
    return live


def _before(
    statement: ast.stmt, after: Names, exits: _Exits, table: dict[ast.stmt, Names]
) -> Names:
    match statement:
        case ast.Assign(targets):
            return after.difference(*map(_writes, targets)) | reads(statement)
        case ast.Return() | ast.Raise():
            return reads(statement)
        case ast.Break():
            return exits.breaks
        case ast.Continue():
            return exits.continues
        case ast.If(test, body, orelse):
            return (
                reads(test)
                | _block(body, after, exits, table)
                | _block(orelse, after, exits, table)
            )
        case ast.While(test, body, orelse):
            head = reads(test) | _block(orelse, after, exits, table)
            for _ in range(2):  # the second pass sees what the next turn reads
                head |= _block(body, head, _Exits(after, head, exits.raises), table)
            return head
        case ast.For(target, iterable, body, orelse):
            head = reads(target) | _block(orelse, after, exits, table)
            for _ in range(2):
                head |= _block(body, head, _Exits(after, head, exits.raises), table) - _writes(
                    target
                )
            return head | reads(iterable)
        case ast.With(items, body):  # it may swallow an exception
            return reads(*items) | _block(
                body, after, exits._replace(raises=exits.raises | after), table
            )
    everything = after | exits.breaks | exits.continues | reads(statement)
    if isinstance(statement, ast.Try):
        for block in (statement.body, statement.orelse):
            _block(block, everything, exits._replace(raises=exits.raises | everything), table)
    for case in getattr(statement, "cases", ()):
        _block(case.body, after, exits, table)
    return everything if isinstance(statement, _COMPOUND) else after | reads(statement)

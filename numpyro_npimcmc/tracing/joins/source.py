"""Finds the syntax tree that a function was compiled from."""

import ast
import copy
import dis
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

# How a call is spelled depends on the rest of the file, and so do the lengths of jumps.
_SPELLINGS = {"LOAD_METHOD": "LOAD_ATTR"}
_IGNORED = {"PUSH_NULL", "EXTENDED_ARG", "NOP"}


class Definition(NamedTuple):
    syntax: ast.FunctionDef
    owner: str | None  # the class whose private names it uses


def definition_of(code: CodeType, namespace: dict[str, Any]) -> Definition | None:
    """None if there is no source, or if it is no longer that of the code."""
    text = "".join(linecache.getlines(code.co_filename, namespace))
    for node, owner in _functions_by_line(text).get(code.co_firstlineno, ()):
        if getattr(node, "name", "<lambda>") == code.co_name:
            definition = Definition(_bare(node), owner)
            if _essence(compile_like(definition, code)) == _essence(code):
                return definition
    return None


def compile_like(definition: Definition, code: CodeType, *more_free: str) -> CodeType:
    """Compiles a function in the surroundings that ``code`` had."""
    free = [name for name in (*code.co_freevars, *more_free) if name != "__class__"]
    module: Any = ast.parse(f"def _outer({', '.join(free)}):\n class {definition.owner or '_'}: 0")
    module.body[0].body[0].body = [definition.syntax]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user has had them once
        flags = code.co_flags & 0x1000000  # `from __future__ import annotations`
        result = compile(ast.fix_missing_locations(module), code.co_filename, "exec", flags, True)
    for _ in range(3):
        result = next(c for c in result.co_consts if isinstance(c, CodeType))
    return result


@functools.lru_cache(maxsize=32)
def _functions_by_line(text: str) -> dict[int, list[tuple[Any, str | None]]]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            module = ast.parse(text)
    except (SyntaxError, ValueError):
        return {}
    found: dict[int, list[tuple[Any, str | None]]] = {}
    for node, owner in _functions(module, None):
        first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
        found.setdefault(first, []).append((node, owner))
    return found


def _functions(node: ast.AST, owner: str | None) -> Iterator[tuple[Any, str | None]]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.FunctionDef | ast.Lambda):
            yield child, owner
        yield from _functions(child, child.name if isinstance(child, ast.ClassDef) else owner)


def _bare(node: Any) -> ast.FunctionDef:
    """A copy without all that is evaluated where the function is defined."""
    node = copy.deepcopy(node)
    function: Any = ast.copy_location(ast.parse("def _function(): 0").body[0], node)
    function.args = arguments = node.args
    is_lambda = isinstance(node, ast.Lambda)
    function.body = (
        [ast.copy_location(ast.Return(node.body), node.body)] if is_lambda else node.body
    )
    arguments.defaults, arguments.kw_defaults = [], [None] * len(arguments.kwonlyargs)
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return function


def _essence(code: CodeType) -> list[Any]:
    essence: list[Any] = [code.co_varnames, code.co_argcount, code.co_kwonlyargcount]
    for step in dis.get_instructions(code):
        value: Any = None if step.opcode in dis.hasjrel else step.argval
        if step.opname not in _IGNORED:
            is_code = isinstance(value, CodeType)
            essence += (
                _SPELLINGS.get(step.opname, step.opname),
                _essence(value) if is_code else value,
            )
    return essence

"""Turns Python's syntax tree into an LLVM module, with a copy of each function for each signature.

After an exception in a method that stayed in Python, every caller returns at once, and Python then
finds the exception pending. A function that can fail in this way tells its caller through a flag,
whose address is its last argument. A caller that cannot know whether it can fail passes one anyway.
"""

import ast
import builtins
import functools
import inspect
import itertools
import linecache
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import NoneType
from typing import Any, NamedTuple

from numpyro_npimcmc.native.bridge import MAX_ARGUMENTS
from numpyro_npimcmc.native.builder import (
    BUILT_INS,
    Builder,
    Value,
    constant,
    hints_of,
    listed,
    llvm_type,
    resolve,
)
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.native.records import SCALARS, class_of, is_owned

ENTRY = "entry"
MAX_INLINED = 150  # instructions. Up to here, inlining makes both the code and its compile faster.

_FAILED = Value("%failed", bool)
_COUNTDOWN = Value("@countdown", int)  # a module puts the real address in its place

_serial = itertools.count()  # makes the names of functions unique


class Definition(NamedTuple):
    syntax: ast.FunctionDef
    names: Mapping[str, Any]
    hints: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Linked:
    """A function that is machine code already."""

    address: int
    parameters: tuple[Any, ...]
    result: Any
    library: Any  # frees the code when it is collected


@dataclass(frozen=True, eq=False)
class _Lowered:
    """The text of one function, and what a module needs with it."""

    name: str
    result: Any
    raises: bool
    text: str
    size: int  # in instructions
    declarations: set[str]
    callees: list["_Lowered"]
    linked: list[Linked]


@functools.cache
def definition_of(function: Callable[..., Any]) -> Definition:
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    closure = dict(zip(function.__code__.co_freevars, cells, strict=True))
    names = ChainMap(closure, function.__globals__)
    return Definition(_syntax_of(function), names, hints_of(function))


def _syntax_of(function: Callable[..., Any]) -> ast.FunctionDef:
    """Parses the function's own lines. `inspect.getsource` would take longer than LLVM does."""
    code = function.__code__
    lines = linecache.getlines(code.co_filename, function.__globals__)[code.co_firstlineno - 1 :]
    with suppress(SyntaxError, IndexError):  # the file may be missing, or edited since its import
        indent = len(lines[0]) - len(lines[0].lstrip())
        source = "".join(_up_to_end_of_function(lines, indent))
        module: Any = ast.parse(f"if True:\n{source}" if indent else source)
        syntax = module.body[0].body[0] if indent else module.body[0]
        if isinstance(syntax, ast.FunctionDef) and syntax.name == code.co_name:
            return syntax
    raise OSError(f"The source of {function.__qualname__} was not found.")


def _up_to_end_of_function(lines: Sequence[str], indent: int) -> Iterator[str]:
    """After its ``def``, a function ends at the first statement that is not indented further."""
    has_begun = False
    for line in lines:
        text = line.lstrip()
        if has_begun and text[:1] not in ("", "#", ")") and len(line) - len(text) <= indent:
            return
        has_begun = has_begun or text.startswith("def ")
        yield line


class Module:
    """A function, exported as ``ENTRY``, and all that it calls.

    :param countdown: the address of an integer, which the code lowers by one on each call of the
        entry and on each turn of a loop.
    """

    def __init__(
        self, definition: Definition, parameters: Sequence[Any], countdown: int | None = None
    ) -> None:
        entry = _Function(definition, parameters, countdown is not None, is_entry=True).finish()
        functions = [entry]
        for function in functions:  # the list grows by the callees that are new
            functions += (each for each in dict.fromkeys(function.callees) if each not in functions)
        self.parameters, self.result = tuple(parameters), entry.result
        self.size = sum(function.size for function in functions)
        self.linked = [each for function in functions for each in function.linked]
        declarations = set[str]().union(*(function.declarations for function in functions))
        self.text = "\n".join([*sorted(declarations), *(function.text for function in functions)])
        if countdown is not None:
            place = f"ptr {_COUNTDOWN.text}\n"
            self.text = self.text.replace(place, f"ptr inttoptr (i64 {countdown} to ptr)\n")


@functools.cache
def lower_callee(function: Callable[..., Any], counts: bool, *parameters: Any) -> _Lowered:
    """Every module that calls the function gets a copy of this text."""
    return _Function(definition_of(function), parameters, counts, is_entry=False).finish()


def _assigned_once(function: ast.FunctionDef) -> set[str]:
    """Parameters, and names set outside any branch, that no other statement sets.

    Searching every expression would take a third of the time of lowering. So ``:=`` goes unseen
    here, and is refused later if it sets one of these names.
    """
    counts = Counter(parameter.arg for parameter in function.args.args)
    for statement in function.body:
        match statement:
            case ast.Assign([ast.Name(name)]):
                counts[name] += 1
            case _:
                for name in _names_set_by(statement):
                    counts[name] += 2
    return {name for name, count in counts.items() if count == 1}


def _names_set_by(node: ast.AST) -> Iterator[str]:
    """Of a statement, or of the target of an assignment."""
    parts: Sequence[ast.AST] = ()
    match node:
        case ast.Name(name):
            yield name
        case ast.Assign(parts) | ast.Tuple(parts):
            pass
        case ast.AugAssign(target):
            parts = [target]
        case ast.If() | ast.While():
            parts = node.body + node.orelse
        case ast.For():
            parts = [node.target, *node.body, *node.orelse]
    for part in parts:
        yield from _names_set_by(part)


@functools.cache
def _parameter_hints(function: Callable[..., Any]) -> list[Any]:
    return list(map(hints_of(function).get, inspect.signature(function).parameters))


def _dispatch_index(cls: type, name: str) -> int | None:
    methods = (vars(base).get(name) for base in cls.__mro__)
    return next((method.index for method in methods if hasattr(method, "index")), None)  # type: ignore[union-attr]


class _Function:
    """Writes one function, with a method ``visit_X`` for each type ``ast.X`` in the subset.

    :param counts: whether it lowers the module's countdown.
    """

    def __init__(
        self, definition: Definition, parameters: Sequence[Any], counts: bool, is_entry: bool
    ) -> None:
        syntax, self._names, hints = definition
        self._name = f"@{ENTRY}" if is_entry else f"@{syntax.name}.{next(_serial)}"
        self._parameters, self._counts, self._is_entry = parameters, counts, is_entry
        self._callees: list[_Lowered] = []
        self._linked: list[Linked] = []
        self.b, self.raises = Builder(), False
        self.result = resolve(hints["return"], parameters[0] if parameters else None)
        self._variables: dict[str, Value] = {}
        self._values: dict[str, Value] = {}  # names that never change, and so need no variable
        self._settled = _assigned_once(syntax)
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        self._fail, self._exit = self.b.label(), self.b.label()
        for i, (parameter, hint) in enumerate(zip(syntax.args.args, parameters, strict=True)):
            self._assign(ast.Name(parameter.arg), Value(f"%a{i}", hint))
        if is_entry:
            self._count_down()
        self._run(syntax.body[ast.get_docstring(syntax, clean=False) is not None :])

    def finish(self) -> _Lowered:
        b, result = self.b, llvm_type(self.result)
        args = [
            f"{llvm_type(hint)}{' noalias' * (hint is Memory)} %a{i}"
            for i, hint in enumerate(self._parameters)
        ]
        b.jump(self._exit, self._fail)
        if self.raises:
            args.append(f"ptr {_FAILED.text}")
            b.store(_FAILED, constant(True))
        b.jump(self._exit, self._exit)
        b.do("ret void" if self.result is NoneType else f"ret {result} zeroinitializer")
        signature = f"{result} {self._name}({listed(args)}) nounwind"
        if not self._is_entry:
            signature = f"internal {signature}{' alwaysinline' * (len(b) <= MAX_INLINED)}"
        text = f"define {signature} {{\n{b.text}\n}}"
        needs = b.declarations, self._callees, self._linked
        return _Lowered(self._name, self.result, self.raises, text, len(b), *needs)

    def visit(self, node: ast.AST) -> Any:
        return _VISITORS.get(type(node), _Function._refuse)(self, node)

    def _refuse(self, node: ast.AST) -> Any:
        raise SyntaxError(f"`{ast.unparse(node)}` is outside the subset that can be compiled")

    def _count_down(self) -> None:
        if self._counts:
            left = self.b.arithmetic(ast.Sub, self.b.load(_COUNTDOWN), constant(1))
            self.b.store(_COUNTDOWN, left)

    # Statements

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assert(self, node: ast.Assert) -> None:
        """Assertions are checked only when the source runs as Python."""

    def visit_Assign(self, node: ast.Assign) -> None:
        (target,), source = node.targets, node.value
        if isinstance(target, ast.Tuple) and isinstance(source, ast.Tuple):
            for place, value in zip(target.elts, list(map(self.visit, source.elts)), strict=True):
                self._assign(place, value)
        else:
            self._assign(target, self.visit(source))

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self.visit(ast.BinOp(node.target, node.op, node.value)))

    def visit_Return(self, node: ast.Return) -> None:
        result = self.b.convert(self.visit(node.value), self.result) if node.value else "void"
        self.b.do(f"ret {result}\n{self.b.label()}:")

    def visit_If(self, node: ast.If) -> None:
        otherwise, end = self.b.label(), self.b.label()
        self.b.branch(self.visit(node.test), otherwise)
        self._run(node.body)
        self.b.jump(end, otherwise)
        self._run(node.orelse)
        self.b.jump(end, end)

    def visit_While(self, node: ast.While) -> None:
        self._loop(node, lambda: self.visit(node.test), lambda: None)

    def visit_For(self, node: ast.For) -> None:
        """Over ``range(stop)``, ``range(start, stop)``, a vector, or ``enumerate`` of one."""
        b, source, counter, vector = self.b, node.iter, self.b.variable(int), None
        wrapper = self._static(source.func) if isinstance(source, ast.Call) else None
        args = source.args if isinstance(source, ast.Call) and wrapper else [source]
        start, stop = [constant(0), *map(self.visit, args)][-2:]
        if wrapper is not range:
            vector = stop
        b.store(counter, start)

        def test() -> Value:
            return b.compare(ast.Lt, b.load(counter), BUILT_INS[len](b, vector) if vector else stop)

        def enter() -> None:
            index = b.load(counter)
            b.store(counter, b.compute(int, f"add nsw {index}, 1"))
            item = b.load(b.element(vector, index)) if vector else index
            if isinstance(node.target, ast.Tuple) and wrapper is enumerate:
                self._assign(node.target.elts[0], index)
                self._assign(node.target.elts[1], item)
            else:
                self._assign(node.target, item)

        self._loop(node, test, enter)

    def _loop(self, node: Any, test: Callable[[], Value], enter: Callable[[], None]) -> None:
        top, otherwise, end = self.b.label(), self.b.label(), self.b.label()
        self.b.jump(top, top)
        self.b.branch(test(), otherwise)
        self._count_down()
        enter()
        self._loops.append((top, end))
        self._run(node.body)
        self._loops.pop()
        self.b.jump(top, otherwise)
        self._run(node.orelse)
        self.b.jump(end, end)

    def visit_Continue(self, node: ast.Continue) -> None:
        self.b.jump(self._loops[-1][0])

    def visit_Break(self, node: ast.Break) -> None:
        self.b.jump(self._loops[-1][1])

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name) and target.id in self._settled:
            self._values[target.id] = value
            return
        if isinstance(target, ast.Name) and target.id not in self._variables:
            self._variables[target.id] = self.b.variable(value.type)
        if isinstance(target, ast.Attribute):
            owner = self.visit(target.value)
            if is_owned(class_of(owner.type), target.attr):
                raise TypeError(f"`{ast.unparse(target)}` must be declared as `Borrowed`")
            self.b.store(self.b.field(owner, target.attr), value)
        else:
            self.b.store(self._place(target), value)

    def _place(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Attribute):
            return self.b.field(self.visit(node.value), node.attr)
        if isinstance(node, ast.Subscript):
            return self.b.element(self.visit(node.value), self.visit(node.slice))
        return self._variables[node.id] if isinstance(node, ast.Name) else self._refuse(node)

    # Expressions

    def _static(self, node: ast.expr) -> Any:
        """The object that a global name, or an attribute of one, stands for. Otherwise None."""
        if isinstance(node, ast.Name):
            if node.id in self._variables or node.id in self._values:
                return None
            return self._names[node.id] if node.id in self._names else getattr(builtins, node.id)
        owner = self._static(node.value) if isinstance(node, ast.Attribute) else None
        return None if owner is None else getattr(owner, node.attr)  # type: ignore[attr-defined]

    def visit_Constant(self, node: ast.Constant) -> Value:
        return constant(node.value)  # type: ignore[arg-type]

    def visit_Name(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Name) and node.id in self._values:
            return self._values[node.id]
        known = self._static(node)
        return self.b.load(self._place(node)) if known is None else constant(known)

    visit_Attribute = visit_Name

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        if isinstance(node.slice, ast.Slice) and node.slice.lower:
            first = self.b.element(self.visit(node.value), self.visit(node.slice.lower))
            return Value(first.text, Memory)
        return self.b.load(self._place(node))

    def visit_NamedExpr(self, node: ast.NamedExpr) -> Value:
        if node.target.id in self._settled:
            return self._refuse(node)
        self._assign(node.target, self.visit(node.value))
        return self.visit(node.target)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        return self.b.arithmetic(type(node.op), self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        match node:
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return constant(-number)
        x = self.visit(node.operand)
        if isinstance(node.op, ast.Not):
            return self.b.arithmetic(ast.BitXor, self.b.convert(x, bool), constant(True))
        return self.b.negate(x) if isinstance(node.op, ast.USub) else self._refuse(node)

    def visit_Compare(self, node: ast.Compare) -> Value:
        """Unlike Python, it evaluates all operands of a chain."""
        xs = [self.visit(x) for x in (node.left, *node.comparators)]
        tests = map(self.b.compare, map(type, node.ops), xs, xs[1:])
        return functools.reduce(functools.partial(self.b.arithmetic, ast.BitAnd), tests)

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        """Unlike Python, it always gives a bool."""
        result, end = self.b.variable(bool), self.b.label()
        for operand in node.values:
            self.b.store(result, self.visit(operand))
            self.b.branch(self.b.load(result), end, leave_if=isinstance(node.op, ast.Or))
        self.b.jump(end, end)
        return self.b.load(result)

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        otherwise, end = self.b.label(), self.b.label()
        self.b.branch(self.visit(node.test), otherwise)
        yes = self.visit(node.body)
        result = self.b.variable(yes.type)
        self.b.store(result, yes)
        self.b.jump(end, otherwise)
        self.b.store(result, self.visit(node.orelse))
        self.b.jump(end, end)
        return self.b.load(result)

    def visit_Call(self, node: ast.Call) -> Value:
        b, function, operands = self.b, self._static(node.func), node.args
        if node.keywords:
            return self._refuse(node)
        index = None
        if function is None and isinstance(node.func, ast.Attribute):
            args = list(map(self.visit, [node.func.value, *operands]))
            owner = class_of(args[0].type)
            function, index = getattr(owner, node.func.attr), _dispatch_index(owner, node.func.attr)
        else:
            args = list(map(self.visit, operands))
        if isinstance(function, Linked):
            self._linked.append(function)
            args = list(map(b.convert, args, function.parameters))
            return b.call_address(function.result, constant(function.address), args)
        if function in BUILT_INS:
            return BUILT_INS[function](b, *args)
        hints = hints_of(function)
        args = [
            b.convert(x, hint) if hint in SCALARS else x
            for x, hint in zip(args, _parameter_hints(function), strict=True)
        ]
        if hasattr(function, "by_address"):
            return b.call_address(hints["return"], args[0], args[1:])
        if hasattr(function, "in_python"):
            return self._call_python(function.__name__, args)
        if index is not None:
            return self._dispatch(index, resolve(hints["return"], args[0].type), args)
        return self._call_lowered(
            lower_callee(function, self._counts, *[x.type for x in args]), args
        )

    def _call_lowered(self, callee: _Lowered, args: Sequence[Value]) -> Value:
        b = self.b
        self._callees.append(callee)
        if not callee.raises:
            return b.call(callee.result, callee.name, args)
        return self._with_flag(lambda flag: b.call(callee.result, callee.name, [*args, flag]))

    def _with_flag(self, call: Callable[[Value], Value]) -> Value:
        failed = self.b.variable(bool)
        self.b.store(failed, constant(False))
        result = call(Value(failed.text, object))
        self._fail_if(self.b.load(failed))
        return result

    def _dispatch(self, index: int, hint: Any, args: Sequence[Value]) -> Value:
        """Calls the `Tiered` in the owner's table, after compiling it if it is missing or hot."""
        b, compile_it, ready = self.b, self.b.label(), self.b.label()
        entry = b.element(b.load(b.field(args[0], "methods")), constant(index))
        method = b.load(entry)
        b.branch(b.compare(ast.IsNot, method, constant(None)), compile_it)
        b.branch(b.compare(ast.Gt, b.load(b.field(method, "countdown")), constant(0)), compile_it)
        b.jump(ready, compile_it)
        self._call_python("compile_method", [args[0], constant(index)])
        b.jump(ready, ready)
        address = b.load(b.field(b.load(entry), "address"))
        return self._with_flag(lambda flag: b.call_address(hint, address, [*args, flag]))

    def _call_python(self, method: str, args: Sequence[Value]) -> Value:
        b = self.b
        if len(args) > MAX_ARGUMENTS:
            raise TypeError(f"`{method}` runs in Python, and has too many arguments for that")
        owner, *numbers = (
            b.convert(x, int) if x.type in SCALARS else b.load(Value(x.text, int)) for x in args
        )
        codes = "".join("L" if x.type in SCALARS else "O" for x in args[1:])
        self.raises = True
        b.branch(b.call_method(method, owner, numbers, codes), self._fail)
        return constant(None)

    def _fail_if(self, condition: Value) -> None:
        self.raises = True
        self.b.branch(condition, self._fail, leave_if=True)


_VISITORS = {
    getattr(ast, name.removeprefix("visit_")): method
    for name, method in vars(_Function).items()
    if name.startswith("visit_")
}

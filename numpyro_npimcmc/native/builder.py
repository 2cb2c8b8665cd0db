"""Writes the instructions of one function in LLVM's assembly language."""

import ast
import functools
import itertools
import math
import struct
import typing
from collections.abc import Callable, Iterable, Sequence
from types import NoneType
from typing import Any, TypeVar

from numpyro_npimcmc.native import bridge, primitives
from numpyro_npimcmc.native.primitives import Memory
from numpyro_npimcmc.native.records import SCALARS, Vector, class_of, without_none

_TYPES = {float: "double", int: "i64", bool: "i1", NoneType: "void"}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_BITWISE = {
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.BitXor: "xor",
    ast.LShift: "shl",
    ast.RShift: "ashr",
}
_COMPARISONS = {  # for floats, and for all else
    ast.Eq: ("oeq", "eq"),
    ast.NotEq: ("une", "ne"),
    ast.Lt: ("olt", "slt"),
    ast.LtE: ("ole", "sle"),
    ast.Gt: ("ogt", "sgt"),
    ast.GtE: ("oge", "sge"),
    ast.Is: ("", "eq"),
    ast.IsNot: ("", "ne"),
}


class Value:
    """An operand and its Python type. As a *place*, the operand is the address of that type.

    In an f-string it is written as LLVM writes an argument, as in ``double %t1``.
    """

    __slots__ = ("llvm_type", "text", "type")

    def __init__(self, text: str, hint: Any) -> None:
        self.text, self.type, self.llvm_type = text, hint, _TYPES.get(hint, "ptr")

    def __format__(self, _: str) -> str:
        return f"{self.llvm_type} {self.text}"


def llvm_type(hint: Any) -> str:
    return _TYPES.get(hint, "ptr")


def listed(values: Iterable[Value | str]) -> str:
    return ", ".join(map(format, values))


def constant(value: float | None) -> Value:
    if value is None:
        return Value("null", object)
    if isinstance(value, float):
        return Value("0x" + struct.pack(">d", value).hex(), float)
    return Value(str(value).lower(), type(value))


@functools.cache
def resolve(hint: Any, owner: Any) -> Any:
    """The type that an annotation means within ``owner``, which has one type argument at most."""
    hint = without_none(hint)
    if isinstance(hint, TypeVar):
        return _argument(owner)
    return hint[_argument(owner)] if typing.get_args(hint) and hint.__parameters__ else hint


def _argument(owner: Any) -> Any:
    return without_none((typing.get_args(owner) or typing.get_args(owner.__orig_bases__[0]))[0])


hints_of = functools.cache(typing.get_type_hints)


@functools.cache
def _field_of(owner: Any, name: str) -> tuple[Any, int]:
    """The type of a record's field, and its offset in bytes."""
    cls = class_of(owner)
    hint = resolve(hints_of(cls)[name], owner)
    return hint, getattr(cls, name if hint in SCALARS else f"{name}_pointer").offset


@functools.cache
def _element_of(vector: Any) -> Any:
    assert issubclass(class_of(vector), Vector)
    return _argument(vector)


class Builder:
    def __init__(self) -> None:
        self.declarations: set[str] = set()  # of the external functions and strings that it uses
        self._variables: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()

    @property
    def text(self) -> str:
        return "\n".join(self._variables + self._lines)

    def __len__(self) -> int:
        return len(self._variables) + len(self._lines)

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def compute(self, hint: Any, instruction: str) -> Value:
        name = f"%t{next(self._numbers)}"
        self._lines.append(f"{name} = {instruction}")
        return Value(name, hint)

    def string(self, text: str) -> str:
        """A C string, as an argument of a call."""
        name = f'@"{text}\'"'
        self.declarations.add(f'{name} = private constant [{len(text) + 1} x i8] c"{text}\\00"')
        return f"ptr {name}"

    # Control flow

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def jump(self, label: str, then: str | None = None) -> None:
        """Ends the block, and goes on writing at ``then``."""
        self._lines += f"br label %{label}", f"{then or self.label()}:"

    def branch(self, condition: Value, otherwise: str, leave_if: bool = False) -> None:
        """Goes to ``otherwise`` if the condition is ``leave_if``."""
        onward = self.label()
        yes, no = (otherwise, onward) if leave_if else (onward, otherwise)
        condition = self.convert(condition, bool)
        self._lines += f"br {condition}, label %{yes}, label %{no}", f"{onward}:"

    def call(self, result: Any, function: str, args: Sequence[Value]) -> Value:
        instruction = f"call {llvm_type(result)} {function}({listed(args)})"
        if result is not NoneType:
            return self.compute(result, instruction)
        self.do(instruction)
        return constant(None)

    def call_address(self, result: Any, address: Value, args: Sequence[Value]) -> Value:
        return self.call(result, self.compute(object, f"inttoptr {address} to ptr").text, args)

    def call_library(self, result: Any, name: str, *args: Value) -> Value:
        """Calls a function of floats, which must have no side effects."""
        parameters = ", ".join(["double"] * len(args))
        self.declarations.add(
            f"declare {llvm_type(result)} @{name}({parameters}) nounwind willreturn memory(none)"
        )
        return self.call(result, f"@{name}", [self.convert(x, float) for x in args])

    def call_method(self, name: str, owner: Value, numbers: Sequence[Value], codes: str) -> Value:
        """Calls back to Python. The result is false if the method raised or returned False.

        :param numbers: the arguments as integers, and ``codes`` says which are objects.
        """
        unused = [constant(0)] * (bridge.MAX_ARGUMENTS - 1 - len(numbers))
        args = listed([self.string(f"(sO{codes})"), self.string(name), owner, *numbers, *unused])
        function = self.compute(object, f"inttoptr i64 {bridge.call_back()[0]} to ptr")
        return self.compute(bool, f"call i1 {function.text}({args})")

    # Places

    def variable(self, hint: Any) -> Value:
        name = f"%v{next(self._numbers)}"
        self._variables.append(f"{name} = alloca {llvm_type(hint)}")
        return Value(name, hint)

    def field(self, owner: Value, name: str) -> Value:
        hint, offset = _field_of(owner.type, name)
        return self.compute(hint, f"getelementptr inbounds i8, {owner}, i64 {offset}")

    def element(self, owner: Value, index: Value) -> Value:
        hint = float
        if owner.type is not Memory:
            hint = _element_of(owner.type)
            owner = self.load(Value(self.field(owner, "start").text, Memory))
        index = self.convert(index, int)
        return self.compute(hint, f"getelementptr inbounds {llvm_type(hint)}, {owner}, {index}")

    def load(self, place: Value) -> Value:
        return self.compute(place.type, f"load {place.llvm_type}, ptr {place.text}")

    def store(self, place: Value, value: Value) -> None:
        self.do(f"store {self.convert(value, place.type)}, ptr {place.text}")

    # Numbers

    def convert(self, x: Value, hint: Any) -> Value:
        """Never loses digits: a float does not become an int."""
        if x.type is hint or x.llvm_type == llvm_type(hint):
            return x
        if hint is bool and x.type in (int, float):
            return self.compare(ast.NotEq, x, constant(x.type(0)))
        casts = {(bool, int): "zext", (bool, float): "uitofp", (int, float): "sitofp"}
        if (x.type, hint) not in casts:
            raise TypeError(f"expected {hint}, but got {x.type}")
        return self.compute(hint, f"{casts[x.type, hint]} {x} to {llvm_type(hint)}")

    def unify(self, a: Value, b: Value, least: Any = bool) -> tuple[Value, Value]:
        """Converts both to the widest of their types and ``least``."""
        if a.type is float and b.type is float:
            return a, b
        hints = a.type, b.type, least
        hint = float if float in hints else int if int in hints else a.type
        return self.convert(a, hint), self.convert(b, hint)

    def arithmetic(self, operator: Any, a: Value, b: Value) -> Value:
        if operator in _BITWISE:
            a, b = self.unify(a, b)
            return self.compute(a.type, f"{_BITWISE[operator]} {a}, {b.text}")
        a, b = self.unify(a, b, float if operator is ast.Div else int)
        name = "f" * (a.type is float) + _ARITHMETIC[operator]
        return self.compute(a.type, f"{name} {a}, {b.text}")

    def negate(self, x: Value) -> Value:
        if x.type is float:
            return self.compute(float, f"fneg {x}")
        return self.arithmetic(ast.Sub, constant(0), x)

    def compare(self, operator: Any, a: Value, b: Value) -> Value:
        a, b = self.unify(a, b, int if a.type is bool else bool)
        ordered, signed = _COMPARISONS[operator]
        name = f"fcmp {ordered}" if a.type is float else f"icmp {signed}"
        return self.compute(bool, f"{name} {a}, {b.text}")

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        yes, no = self.unify(yes, no)
        return self.compute(yes.type, f"select {self.convert(condition, bool)}, {yes}, {no}")


def _library(name: str) -> Callable[..., Value]:
    return lambda builder, *args: builder.call_library(float, name, *args)


def _to_int(b: Builder, x: Value) -> Value:
    if x.type is float:
        return b.call_library(int, "llvm.fptosi.sat.i64.f64", x)
    return b.convert(x, int)


def _to_single(b: Builder, x: Value) -> Value:
    single = b.compute(float, f"fptrunc {x} to float")
    return b.compute(float, f"fpext float {single.text} to double")


def _copy_floats(b: Builder, to: Value, i: Value, source: Value, j: Value, count: Value) -> Value:
    b.declarations.add("declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)")
    places = (Value(b.element(*pair).text, Memory) for pair in [(to, i), (source, j)])
    size = b.arithmetic(ast.Mult, count, constant(8))
    return b.call(NoneType, "@llvm.memcpy.p0.p0.i64", [*places, size, constant(False)])


def _call_python(b: Builder, function: Value, memory: Value) -> Value:
    address = b.compute(int, f"ptrtoint {memory} to i64")
    return b.call_method("__call__", function, [address], "L")


def _double_at(b: Builder, address: Value, index: Value) -> Value:
    return b.load(b.element(b.compute(Memory, f"inttoptr {address} to ptr"), index))


_abs = _library("llvm.fabs.f64")
_FROM_LIBM = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod lgamma log "
    "log1p pow sin sinh tan tanh"
)

BUILT_INS: dict[Any, Callable[..., Value]] = {
    abs: _abs,
    bool: lambda b, x: b.convert(x, bool),
    float: lambda b, x: b.convert(x, float),
    int: _to_int,
    len: lambda b, x: b.load(b.field(x, "size")),
    max: lambda b, x, y: b.select(b.compare(ast.Gt, y, x), y, x),
    min: lambda b, x, y: b.select(b.compare(ast.Lt, y, x), y, x),
    math.isfinite: lambda b, x: b.compare(ast.Lt, _abs(b, x), constant(math.inf)),
    math.isinf: lambda b, x: b.compare(ast.Eq, _abs(b, x), constant(math.inf)),
    math.isnan: lambda b, x: b.compare(ast.NotEq, x, x),
    **{getattr(math, name): _library(name) for name in _FROM_LIBM.split()},
    **{  # the last three give floats here, and ints in Python
        getattr(math, name): _library(f"llvm.{name}.f64")
        for name in ("copysign", "sqrt", "ceil", "floor", "trunc")
    },
    primitives.call_python: _call_python,
    primitives.copy_floats: _copy_floats,
    primitives.double_at: _double_at,
    primitives.from_bits: lambda b, x: b.compute(float, f"bitcast {x} to double"),
    primitives.loose_divide: lambda b, x, y: b.compute(float, f"fdiv arcp {x}, {y.text}"),
    primitives.maximum: _library("llvm.maximum.f64"),
    primitives.memory_at: lambda b, address: b.compute(Memory, f"inttoptr {address} to ptr"),
    primitives.minimum: _library("llvm.minimum.f64"),
    primitives.multiply_add: _library("llvm.fmuladd.f64"),
    primitives.round_even: _library("llvm.rint.f64"),
    primitives.select: Builder.select,
    primitives.to_bits: lambda b, x: b.compute(int, f"bitcast {x} to i64"),
    primitives.to_single: _to_single,
    primitives.unordered_add: lambda b, x, y: b.compute(float, f"fadd reassoc nsz {x}, {y.text}"),
}
"""The instructions for each function that has no source to compile."""

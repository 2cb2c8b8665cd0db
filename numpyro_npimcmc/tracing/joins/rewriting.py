"""Makes a copy of a function in which all of its state can be seen, and changed, during a call.

Its variables become cells. An operand that would wait on Python's stack while a later one makes a
call waits in the `Frame` instead: ``a + f(x)`` becomes

    (frame.put(0, a), frame.put(1, frame.call(2, f, x)), frame.take(0) + frame.take(1))[-1]

Python's control flow stays as it is, and so do nested functions until they are called. A
generator stops once before its first statement, so that its frame can be seen from then on.
"""

import ast
import copy
import inspect
import itertools
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from numpyro_npimcmc.tracing.joins import source
from numpyro_npimcmc.tracing.joins.liveness import Names, live_variables, reads

HOOKS = "_npimcmc_hooks"
_FRAME, _ITEMS, _RESULT = "_npimcmc_frame", "_npimcmc_items", "_npimcmc_result"
_ITEM = "_npimcmc_item"
_SEES_VARIABLES = {"dir", "eval", "exec", "locals", "vars"}
_AWAITS = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR


class Call(NamedTuple):
    """A place where a function makes a call, or begins a turn of a loop."""

    function: int  # stands for the function
    dead: Names


CALLS: list[Call] = []

_rewritten: WeakKeyDictionary[CodeType, dict[str, CodeType | None]] = WeakKeyDictionary()
_numbers = itertools.count()


def rewritten(code: CodeType, namespace: dict[str, Any]) -> CodeType | None:
    """Its free variables are those of ``code``, and ``HOOKS``. None if it cannot be made."""
    by_file = _rewritten.setdefault(code, {})  # code objects are equal whatever their file
    if code.co_filename not in by_file:
        plain = not code.co_flags & _AWAITS and _SEES_VARIABLES.isdisjoint(code.co_names)
        definition = source.definition_of(code, namespace) if plain else None
        by_file[code.co_filename] = definition and _compile(definition, code)
    return by_file[code.co_filename]


def _compile(definition: source.Definition, code: CodeType) -> CodeType | None:
    variables = {*code.co_varnames, *code.co_cellvars, *code.co_freevars} - {"__class__"}
    if code.co_flags & inspect.CO_GENERATOR:
        _Delegating().generic_visit(definition.syntax)
        variables.add(_ITEM)
        definition.syntax.body.insert(0, ast.parse(f"{_ITEM} = None").body[0])
    if not _Rewriter(definition.syntax, variables).run():
        return None
    return source.compile_like(definition, code, HOOKS).replace(co_name=code.co_name)


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _hook(method: str, *args: Any, keywords: Sequence[ast.keyword] = ()) -> ast.expr:
    operands = [x if isinstance(x, ast.AST) else ast.Constant(x) for x in args]
    return ast.Call(ast.Attribute(_name(_FRAME), method, ast.Load()), operands, list(keywords))  # type: ignore[arg-type]


def _last_of(*parts: ast.expr) -> ast.expr:
    if len(parts) == 1:
        return parts[0]
    return ast.Subscript(ast.Tuple(list(parts), ast.Load()), ast.Constant(-1), ast.Load())


def _is_none(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and node.value is None


def _calls(node: ast.AST | None) -> bool:
    """Whether a join may come in the middle of its evaluation."""
    kinds = ast.Call, ast.Yield
    return node is not None and any(isinstance(part, kinds) for part in ast.walk(node))


class _Rewriter:
    def __init__(self, function: ast.FunctionDef, variables: set[str]) -> None:
        self._function, self._variables, self._number = function, variables, next(_numbers)
        self._live_in, self._live = live_variables(function.body), frozenset[str]()
        self._hoisted: list[ast.stmt] = []
        self._yields: set[ast.expr] = set()  # that have been rewritten

    def run(self) -> bool:
        """Returns False if it has a ``yield`` in a statement that is left as it was written."""
        function = self._function
        yields = {x for x in _statements(function) if isinstance(x, ast.Yield | ast.YieldFrom)}
        self._live = frozenset(self._variables)
        start = [ast.Expr(ast.Yield(_hook("yields", self._place(), None)))] if yields else []
        scopes = [s for s in _statements(function) if isinstance(s, ast.Global | ast.Nonlocal)]
        body = self._block(function.body)
        for scope in scopes:  # they must precede every use, and the copy makes earlier ones
            self._hoisted.insert(0, type(scope)(scope.names))
        body = list(map(_Without(scopes).visit, body)) if scopes else body
        cells = "".join(f"{name}, " for name in sorted(self._variables))
        (enter,) = ast.parse(f"{_FRAME} = {HOOKS}.enter({self._number}, lambda: ({cells}))").body
        enter = ast.increment_lineno(enter, function.lineno - 1)
        function.body = [*self._hoisted, enter, *start, *body]
        return yields <= self._yields

    # Statements. Those that are not named here stay as they are.

    def _block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        return [ast.copy_location(new, old) for old in statements for new in self._statement(old)]

    def _statement(self, node: Any) -> list[ast.stmt]:
        self._live = self._live_in[node]
        match node:
            case ast.Assign([ast.Subscript() as target], value):
                parts = [value, target.value, target.slice]
                return [ast.Expr(self._apply(parts, lambda *xs: _hook("set", *xs)))]
            case ast.Assign() | ast.AnnAssign() | ast.Expr() | ast.Return() if node.value:
                node.value = self._expression(node.value)
            case ast.AugAssign(target, operator, value):
                return self._update(target, type(operator).__name__, value)
            case ast.If():
                node.test = self._expression(node.test)
                node.body, node.orelse = self._block(node.body), self._block(node.orelse)
            case ast.While():
                node.test = self._expression(node.test)
                node.body, node.orelse = self._turn(node), self._block(node.orelse)
            case ast.Match():
                node.subject = _hook("subject", self._expression(node.subject))
                for case in node.cases:
                    case.body = self._block(case.body)
            case ast.For():
                number = next(_numbers)
                node.iter = _hook("loop", number, self._place(), self._expression(node.iter))
                node.body, node.orelse = self._turn(node), self._block(node.orelse)
                return [node, ast.Expr(_hook("drop", number))]
            case ast.With(items):
                numbers = [next(_numbers) for _ in items]
                for number, item in zip(numbers, items, strict=True):
                    item.context_expr = _hook("keep", number, self._expression(item.context_expr))
                node.body = self._block(node.body)
                return [node, *(ast.Expr(_hook("drop", number)) for number in numbers)]
            case ast.Try():  # the other clauses run with an exception or a result pending
                node.body, node.orelse = self._block(node.body), self._block(node.orelse)
        return [node]

    def _turn(self, loop: ast.For | ast.While) -> list[ast.stmt]:
        self._live = self._live_in[loop.body[0]]
        mark = ast.Expr(_hook("turn", self._place(), isinstance(loop, ast.While)))
        return [ast.copy_location(mark, loop.body[0]), *self._block(loop.body)]

    def _update(self, target: Any, operator: str, value: ast.expr) -> list[ast.stmt]:
        """``target += value`` reads the target first, and evaluates its parts only once."""
        if isinstance(target, ast.Name):
            result = self._apply(
                [_name(target.id), value], lambda *xs: _hook("update", operator, *xs)
            )
            return [ast.Assign([target], result)]
        owner, index, old, new = (next(_numbers) for _ in range(4))
        steps = [_hook("put", owner, self._expression(target.value))]
        if isinstance(target, ast.Subscript):
            steps.append(_hook("put", index, self._expression(target.slice)))
            current = _hook("get", _hook("look", owner), _hook("look", index))
        else:
            current = ast.Attribute(_hook("look", owner), target.attr, ast.Load())
        steps += _hook("put", old, current), _hook("put", new, self._expression(value))
        result = _last_of(*steps, _hook("update", operator, _hook("take", old), _hook("take", new)))
        if isinstance(target, ast.Subscript):
            return [ast.Expr(_hook("set", result, _hook("take", owner), _hook("take", index)))]
        return [ast.Assign([ast.Attribute(_hook("take", owner), target.attr, ast.Store())], result)]

    # Expressions. Likewise.

    def _expression(self, node: Any) -> ast.expr:
        return ast.copy_location(self._rewrite(node), node)

    def _rewrite(self, node: Any) -> ast.expr:
        match node:
            case ast.Call(ast.Name("super")):
                pass
            case ast.Call(ast.Attribute(ast.Name(owner))) if owner == _FRAME:
                pass
            case ast.Call():
                return self._call(node)
            case ast.Subscript(value, index):
                return self._apply([value, index], lambda *xs: _hook("get", *xs))
            case ast.Slice(lower, upper, step):
                bounds = [x or ast.Constant(None) for x in (lower, upper, step)]
                return self._apply(bounds, lambda *xs: _hook("slice", *xs))
            case ast.BinOp(left, arithmetic, right):
                return self._apply([left, right], lambda a, b: ast.BinOp(a, arithmetic, b))
            case ast.Compare(left, [ast.Is() | ast.IsNot() as test], [right]) if not _is_none(
                right
            ):
                return self._apply(
                    [left, right],
                    lambda a, b: ast.Compare(_hook("identity", a), [test], [_hook("identity", b)]),
                )
            case ast.Compare(left, [ast.In() | ast.NotIn() as test], [right]):
                found = self._apply([left, right], lambda *xs: _hook("is_in", *xs))
                return found if isinstance(test, ast.In) else ast.UnaryOp(ast.Not(), found)
            case ast.Compare(left, [operator], [right]):
                return self._apply([left, right], lambda a, b: ast.Compare(a, [operator], [b]))
            case ast.List(items) | ast.Tuple(items):
                return self._apply(items, lambda *xs: type(node)(list(xs), ast.Load()))
            case ast.Dict([], []):
                return _hook("new_dict", next(_numbers))
            case ast.Dict(keys, values) if all(keys):
                pairs = list(itertools.chain(*zip(keys, values, strict=True)))
                return self._apply(pairs, lambda *xs: ast.Dict([*xs[::2]], [*xs[1::2]]))
            case ast.JoinedStr(parts):
                return self._apply(parts, lambda *xs: _hook("text", *xs))
            case ast.FormattedValue(value, conversion, spec):
                number, parts = next(_numbers), [value, spec or ast.Constant("")]
                return self._apply(parts, lambda *xs: _hook("format", number, conversion, *xs))
            case ast.Yield(value):
                self._yields.add(node)
                place, value = self._place(), self._expression(value or ast.Constant(None))
                return ast.Yield(_hook("yields", place, value))
            case ast.GeneratorExp() if _is_simple(node):
                original, place = copy.deepcopy(node), self._place()
                name, first = self._hoist(node)
                rewritten = _hook("generator", place, name, self._expression(first))
                return ast.IfExp(_hook("may_rewrite", place), rewritten, original)
            case ast.BoolOp(_, values):
                node.values = list(map(self._expression, values))
            case ast.IfExp():
                node.test, node.body, node.orelse = map(
                    self._expression, (node.test, node.body, node.orelse)
                )
            case ast.UnaryOp():
                node.operand = self._expression(node.operand)
            case ast.Attribute() | ast.NamedExpr():
                node.value = self._expression(node.value)
            case ast.ListComp() | ast.SetComp() | ast.DictComp() if _is_simple(node):
                name, first = self._hoist(node)
                return _hook("inline", self._place(), name, self._expression(first))
        return node

    def _apply(self, operands: Sequence[Any], combine: Callable[..., ast.expr]) -> ast.expr:
        """Evaluates the operands in order, with none on Python's stack while another calls."""
        last = max((i for i, x in enumerate(operands) if _calls(x)), default=0)
        waits = any(not isinstance(x, ast.Constant) for x in operands[:last])
        steps, values = [], []
        for i, operand in enumerate(operands):
            starred = isinstance(operand, ast.Starred)
            value = self._expression(operand.value if starred else operand)
            if waits and i <= last and not isinstance(operand, ast.Constant):
                steps.append(
                    _hook(
                        "put", number := next(_numbers), _hook("tuple", value) if starred else value
                    )
                )
                value = _hook("take", number)
            values.append(ast.Starred(value, ast.Load()) if starred else value)
        return _last_of(*steps, combine(*values))

    def _call(self, node: ast.Call) -> ast.expr:
        place, count = self._place(), len(node.args)
        if count and isinstance(node.args[0], ast.GeneratorExp):
            node.args[0] = _list_if_consumed(node, place)

        def combine(function: ast.expr, *args: ast.expr) -> ast.expr:
            named = zip(node.keywords, args[count:], strict=True)
            keywords = [ast.keyword(keyword.arg, value) for keyword, value in named]
            return _hook("call", place, function, *args[:count], keywords=keywords)

        return self._apply([node.func, *node.args, *(k.value for k in node.keywords)], combine)

    def _hoist(self, node: Any) -> tuple[ast.Name, ast.expr]:
        """Makes a function of a comprehension, as Python's own compiler does.

        Returns the function's name, and the iterable that it is to be called with.
        """
        name, first = f"_npimcmc_{next(_numbers)}", node.generators[0].iter
        empty = {ast.ListComp: "[]", ast.SetComp: "{*()}", ast.DictComp: "{}"}.get(type(node))
        function: Any = ast.parse(
            f"def {name}({_ITEMS}):\n {_RESULT} = {empty}\n return {_RESULT}"
        ).body[0]
        if isinstance(node, ast.DictComp):
            method, item = "update", ast.Dict([node.key], [node.value])
        else:
            method, item = "append" if isinstance(node, ast.ListComp) else "add", node.elt
        add = ast.Call(ast.Attribute(_name(_RESULT), method, ast.Load()), [item], [])
        body: list[ast.stmt] = [ast.Expr(add if empty else ast.Yield(item))]
        if hasattr(node, "consumer"):
            body.append(ast.Expr(_hook("consume_last", *node.consumer, _name(_RESULT))))
        for clause in reversed(node.generators):
            for condition in reversed(clause.ifs):
                body = [ast.If(condition, body, [])]
            items = _name(_ITEMS) if clause.iter is first else clause.iter
            body = [ast.For(clause.target, items, body, [])]
        function.body[1:1] = body
        for part in ast.walk(function):
            if "lineno" in part._attributes and not node.lineno <= getattr(part, "lineno", 0):
                ast.copy_location(part, node)
        targets = (
            n.id for c in node.generators for n in ast.walk(c.target) if isinstance(n, ast.Name)
        )
        # A generator may read the enclosing variables after their own function is done with them.
        enclosing = self._variables & reads(node)
        _Rewriter(function, {_ITEMS, _RESULT, *targets, *enclosing}).run()
        self._hoisted.append(function)
        return _name(name), first

    def _place(self) -> int:
        # A private name is spelled otherwise in the code, and so never counts as dead.
        dead = frozenset(v for v in self._variables - self._live if "__" not in v)
        CALLS.append(Call(self._number, dead))
        return len(CALLS) - 1


def _list_if_consumed(call: Any, place: int) -> ast.expr:
    """The first argument, a generator, as a list if the function turns out to exhaust it."""
    function, generator = call.func, call.args[0]
    is_plain = isinstance(function, ast.Name) and _is_simple(generator)
    targets = (n for clause in generator.generators for n in ast.walk(clause.target))
    if not is_plain or any(getattr(target, "id", None) == function.id for target in targets):
        return generator
    as_list: Any = ast.ListComp(*copy.deepcopy((generator.elt, generator.generators)))
    as_list.consumer = place, _name(function.id)
    has_key = any(keyword.arg in ("key", None) for keyword in call.keywords)
    test = _hook("takes_list", place, _name(function.id), has_key)
    return ast.copy_location(
        ast.IfExp(test, ast.copy_location(as_list, generator), generator), generator
    )


def _is_simple(comprehension: Any) -> bool:
    """Whether it means the same in a function of its own."""
    parts = list(ast.walk(comprehension))
    odd = any(
        isinstance(part, ast.NamedExpr | ast.Await | ast.Yield | ast.YieldFrom) for part in parts
    )
    return not odd and "super" not in reads(comprehension)


def _statements(scope: ast.AST) -> list[ast.AST]:
    """All nodes but those of nested scopes."""
    children = [
        c for c in ast.iter_child_nodes(scope) if not isinstance(c, ast.FunctionDef | ast.ClassDef)
    ]
    return [*children, *(node for child in children for node in _statements(child))]


class _Delegating(ast.NodeTransformer):
    """Spells out each statement ``yield from items`` of one function as a loop."""

    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Expr(ast.YieldFrom(items)):
                body = ast.copy_location(ast.Expr(ast.Yield(_name(_ITEM))), node)
                loop = ast.For(ast.Name(_ITEM, ast.Store()), items, [body], [])
                return ast.fix_missing_locations(ast.copy_location(loop, node))
            case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
                return node
        return self.generic_visit(node)


class _Without(ast.NodeTransformer):
    def __init__(self, statements: Sequence[ast.AST]) -> None:
        self._statements = statements

    def visit(self, node: ast.AST) -> Any:
        return ast.Pass() if node in self._statements else self.generic_visit(node)

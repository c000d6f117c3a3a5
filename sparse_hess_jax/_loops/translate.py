"""Translates a Python function, and all that it calls, into the text of an LLVM module."""

import ast
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from .code import Arrival, Code
from .expressions import Expressions
from .marks import Mark, mark_of
from .operators import LIBRARY, binary, compare
from .values import INT, NONE, Kind, Unsupported, Value, constant, scalar

# In some releases of Python 3.11, two threads that parse at once raise a `SystemError`.
_parsing = threading.Lock()


@dataclass(eq=False)
class _Source:
    """A function's syntax tree, with what is needed to read it."""

    tree: ast.FunctionDef
    global_names: Mapping[str, Any]
    mark: Mark
    # For a nested helper, the variables around it that it reads. They are passed as arguments.
    captured: tuple[str, ...] = ()


class Module:
    """The translated functions. Each is translated once for each list of its arguments' kinds."""

    def __init__(self) -> None:
        self.declarations: set[str] = set()
        self.definitions: list[str] = []
        self._translated: dict[Any, tuple[str, Kind]] = {}

    @property
    def text(self) -> str:
        return "\n".join([*sorted(self.declarations), *self.definitions])

    def loop_hints(self) -> str:
        """Returns new metadata for a loop, which is then unrolled only if its length is known.

        Other loops are mostly short. Unrolling them would double the time to compile.
        """
        name = f"!{len(self.definitions)}"
        self.definitions.append(
            f'{name} = distinct !{{{name}, !{{!"llvm.loop.unroll.runtime.disable"}}}}'
        )
        return name

    def call(self, code: Code, function: Any, arguments: list[Value]) -> Value:
        """Adds a call of `function` to `code`, and returns its result."""
        if isinstance(function, _Source):
            source = function
        elif function in LIBRARY:
            return LIBRARY[function](code, *arguments)
        elif (mark := mark_of(function)) is None:
            raise Unsupported(f"{function} is not marked as compilable")
        elif mark.is_intrinsic:
            return function(code, *arguments)
        else:
            source = _Source(_tree_of(function, mark), function.__globals__, mark)
        kinds = tuple(argument.kind for argument in arguments)
        if (key := (source.tree, kinds)) not in self._translated:
            self._translated[key] = _Function(self, source).translated(kinds)
        name, kind = self._translated[key]
        typed = ", ".join(part for argument in arguments for part in argument.typed)
        result = code.emit(f"call {_struct(kind)} {name}({typed})")
        parts = (f"extractvalue {_struct(kind)} {result}, {k}" for k in range(len(kind.types)))
        return Value(kind, tuple(map(code.emit, parts)))


def _struct(kind: Kind) -> str:
    """Returns the LLVM type in which a function returns a value of this kind."""
    return f"{{{', '.join(kind.types)}}}"


def _tree_of(function: Any, mark: Mark) -> ast.FunctionDef:
    if not mark.lines:
        raise OSError(
            f"The source of {function.__module__} is needed to compile its loops, but is missing. "
            "Install the package with its .py files."
        )
    return _functions_in("".join(mark.lines))[function.__code__.co_firstlineno]


@cache
def _functions_in(text: str) -> dict[int, ast.FunctionDef]:
    """Returns the functions of a file by their first lines, which may be those of decorators."""
    with _parsing:
        statements = ast.parse(text).body
    trees = [node for node in statements if isinstance(node, ast.FunctionDef)]
    return {min([tree.lineno, *(d.lineno for d in tree.decorator_list)]): tree for tree in trees}


class _Function:
    """Translates the statements of one function."""

    def __init__(self, module: Module, source: _Source) -> None:
        self._module, self._source = module, source
        self._code = Code(module.declarations, source.mark.float_flags)
        self._expressions = Expressions(self._code, source.global_names, self._call)
        self._returns: list[Arrival] = []
        # For each loop around the current statement, where `continue` and `break` lead.
        self._loops: list[tuple[str, str]] = []

    def translated(self, kinds: Sequence[Kind]) -> tuple[str, Kind]:
        """Adds the function to the module, and returns its LLVM name and the kind of its result."""
        code, tree, captured = self._code, self._source.tree, self._source.captured
        names, parameters = [*(argument.arg for argument in tree.args.args), *captured], []
        if len(names) != len(kinds):
            raise Unsupported(f"{tree.name} takes {len(names)} arguments, and not {len(kinds)}")
        for name, kind in zip(names, kinds, strict=True):
            argument = Value(kind, tuple(code.register() for _ in kind.types))
            parameters += argument.typed
            self._expressions.write(name, argument)
        self._run(tree.body)
        if any(value.kind != NONE.kind for _, value in self._returns):
            code.do("unreachable")
        else:
            self._returns.append((code.block, NONE))
        result, packed = code.join(self._returns), "zeroinitializer"
        struct = _struct(result.kind)
        for k, part in enumerate(result.typed):
            packed = code.emit(f"insertvalue {struct} {packed}, {part}, {k}")
        code.do(f"ret {struct} {packed}")
        if self._source.mark.is_inlined:
            code.attributes = {"alwaysinline"}
        name = f"@{tree.name}.{len(self._module.definitions)}"
        signature = f"internal {struct} {name}({', '.join(parameters)})"
        self._module.definitions.append(code.definition(signature))
        return name, result.kind

    def _call(self, function: Any, arguments: list[Value]) -> Value:
        captured = function.captured if isinstance(function, _Source) else ()
        arguments = [*arguments, *map(self._expressions.read, captured)]
        return self._module.call(self._code, function, arguments)

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for node in statements:
            try:
                self._statement(node)
            except Unsupported as error:
                if not getattr(error, "__notes__", None):
                    error.add_note(f"In {self._source.tree.name}, on line {node.lineno}.")
                raise

    def _statement(self, node: ast.stmt) -> None:
        code, expressions = self._code, self._expressions
        match node:
            case ast.Expr(value=expression):
                expressions.value(expression)
            case ast.Assign(targets=targets, value=expression):
                value = expressions.value(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target=ast.Name(id=name), op=operator, value=expression):
                operands = expressions.read(name), expressions.value(expression)
                expressions.write(name, binary(code, type(operator), *operands))
            case ast.AugAssign(target=target, op=operator, value=expression):
                place = expressions.place(target)
                operands = code.load(*place), expressions.value(expression)
                code.store(binary(code, type(operator), *operands), *place)
            case ast.If(test=test, body=body, orelse=orelse):
                otherwise, end = code.branch(code.truth(expressions.value(test))), code.new_block()
                self._run(body)
                code.jump(end, then=otherwise)
                self._run(orelse)
                code.jump(end)
            case ast.While(test=test, body=body, orelse=[]):
                code.jump(top := code.new_block())
                end = code.branch(code.truth(expressions.value(test)))
                self._loop_body(body, top, end)
                code.block = end
            case ast.For(orelse=[]):
                self._for(node)
            case ast.Continue() | ast.Break():
                code.jump(self._loops[-1][isinstance(node, ast.Break)], then=code.new_block())
            case ast.Return(value=expression):
                value = NONE if expression is None else expressions.value(expression)
                self._returns.append((code.block, value))
                code.block = code.new_block()
            case ast.FunctionDef(name=name):
                expressions.write(name, self._helper(node))
            case _:
                raise Unsupported(f"this {type(node).__name__} statement is not known")

    def _helper(self, tree: ast.FunctionDef) -> Value:
        """Returns a nested function, which may read the variables that are assigned above it."""
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        own = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        own |= {argument.arg for argument in tree.args.args}
        captured = sorted(({node.id for node in names} - own) & self._expressions.variables.keys())
        mark = self._source.mark._replace(is_inlined=True)
        helper = _Source(tree, self._source.global_names, mark, tuple(captured))
        return Value(Kind("static", helper))

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self._expressions.write(target.id, value)
        elif not isinstance(target, ast.Tuple):
            self._code.store(value, *self._expressions.place(target))
        elif len(target.elts) != len(value.items()):
            raise Unsupported("the two sides of the assignment differ in length")
        else:
            for part, item in zip(target.elts, value.items(), strict=True):
                self._assign(part, item)

    def _loop_body(self, body: Sequence[ast.stmt], following: str, end: str) -> None:
        self._loops.append((following, end))
        self._run(body)
        self._loops.pop()
        self._code.jump(following)

    def _for(self, node: ast.For) -> None:
        code, expressions, array = self._code, self._expressions, None
        match node.iter:
            case ast.Call(func=ast.Name(id="range"), args=arguments):
                limits = expressions.values(arguments)
            case _:
                array = expressions.value(node.iter)
                limits = [LIBRARY[len](code, array)]
        start, stop, *rest = limits if len(limits) > 1 else [constant(0), *limits]
        step, counter = rest[0] if rest else constant(1), code.on_stack("i64")
        code.do(f"store i64 {code.integer(start)}, ptr {counter}")
        code.jump(top := code.new_block())
        index = scalar(INT, code.emit(f"load i64, ptr {counter}"))
        is_rising = compare(code, ast.Gt, step, constant(0))
        below, above = (compare(code, test, index, stop) for test in (ast.Lt, ast.Gt))
        end = code.branch(code.emit(f"select i1 {is_rising}, i1 {below}, i1 {above}"))
        self._assign(node.target, index if array is None else expressions.item(array, index))
        self._loop_body(node.body, code.new_block(), end)
        following = code.emit(f"add nsw {index.typed[0]}, {code.integer(step)}")
        code.do(f"store i64 {following}, ptr {counter}")
        hints = "" if self._source.mark.unrolls else f", !llvm.loop {self._module.loop_hints()}"
        code.do(f"br label %{top}{hints}")
        code.block = end

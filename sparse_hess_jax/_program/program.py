"""A jaxpr as one flat list of operations, which the rest of this package reads and runs."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, source_info_util

from .._base.errors import PatternError
from .._base.varying import axes_of_types, is_inside_shard_map, on_each_device, varying_along
from .rewrites import plain_version

Jaxpr = core.Jaxpr | core.ClosedJaxpr

# Calls that mean the same as their body, and the parameters that may hold it. `remat_opt` is the
# forward pass of a `custom_vjp` function with `optimize_remat=True`.
_TRANSPARENT_CALLS = (
    *("jit", "call", "closed_call", "eval_jaxpr"),
    *("remat", "remat2", "checkpoint", "remat_opt"),
)
_BODY_PARAMETERS = ("jaxpr", "call_jaxpr", "fwd_jaxpr")
# Parameters that say how a result is sharded or how its type promotes. They do not change its
# values.
_PLACEMENT = ("sharding", "out_sharding", "weak_type")
# The primitives that read a mutable array. Their results depend on writes that a `Program` does not
# keep.
MUTATIONS = ("get", "swap", "freeze")


@dataclass(eq=False)
class Var:
    """An array in a program, compared by identity. Only a constant has a `value`."""

    shape: tuple[int, ...]
    # For random keys, this is one of JAX's key dtypes and not a NumPy dtype.
    dtype: np.dtype
    value: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def inexact(self) -> bool:
        return bool(jax.dtypes.issubdtype(self.dtype, np.inexact))


@dataclass(eq=False)
class Op:
    """One operation of a program: a jaxpr equation, with the arrays that it reads and writes."""

    eqn: core.JaxprEqn
    inputs: list[Var]
    outputs: list[Var]
    # For an operation inside one of JAX's own functions, the equation by which the user's code
    # called that function. JAX may reuse the function's trace from another call, so `eqn` may point
    # at the wrong line.
    call_site: core.JaxprEqn | None = None

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    @property
    def settings(self) -> dict[str, Any]:
        """The parameters that are not None and can change the values of the result."""
        items = self.params.items()
        return {name: v for name, v in items if v is not None and name not in _PLACEMENT}

    @property
    def location(self) -> str:
        """The file and line of the user's code that this operation comes from."""
        return source_info_util.summarize((self.call_site or self.eqn).source_info)

    def source_context(self) -> AbstractContextManager[None]:
        """Returns a context in which new equations get this operation's source location."""
        return source_info_util.user_context((self.call_site or self.eqn).source_info.traceback)

    def bind(self, *operands: Any) -> list[Any]:
        """Applies the primitive to `operands`, and returns the list of its results.

        Inside `shard_map`, the operands are first made to vary along the mesh axes that the
        primitive expects.
        """
        if not is_inside_shard_map():
            return self.bind_as_given(*operands)
        if self.name == "pvary":
            return varying_along(frozenset(self.params["axes"]), list(operands))
        # The operands may vary along other mesh axes than those that the equation was traced with.
        traced_avals = [atom.aval for atom in (*self.eqn.invars, *self.eqn.outvars)]
        operands = tuple(
            varying_along(axes_of_types([aval]), operand)
            for aval, operand in zip(traced_avals, operands, strict=False)
        )
        extra_axes = axes_of_types(list(map(jax.typeof, operands))) - axes_of_types(traced_avals)
        return (
            on_each_device(self.bind_as_given, operands, extra_axes)
            if extra_axes
            else self.bind_as_given(*operands)
        )

    def bind_as_given(self, *operands: Any) -> list[Any]:
        """Applies the primitive like `bind`, but leaves the operands' types as they are.

        This suits the evaluation of constants, which cannot be made to vary inside `shard_map`.
        """
        primitive = self.eqn.primitive
        # The equation's context may name the mesh that it was traced under, which need not be the
        # current mesh.
        mesh = jax.sharding.get_abstract_mesh()
        with self.eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh), self.source_context():
            result = primitive.bind(*operands, **primitive.get_bind_params(self.params))
        return list(result) if primitive.multiple_results else [result]

    def as_function_of(
        self, positions: Sequence[int], operands: Sequence[Any]
    ) -> Callable[..., list[Any]]:
        """Returns the operation as a function of the operands at `positions`, the others fixed."""

        def function(*values: Any) -> list[Any]:
            replaced = dict(zip(positions, values, strict=True))
            return self.bind(*(replaced.get(k, operand) for k, operand in enumerate(operands)))

        return function

    @property
    def bodies(self) -> list["Program"]:
        """The programs that a loop, a branch or a custom rule holds."""
        return [flatten(jaxpr) for jaxpr in core.jaxprs_in_params(self.params)]


class Program(NamedTuple):
    """A list of operations in the order in which they run. Calling a program runs it in JAX."""

    inputs: list[Var]
    ops: list[Op]
    outputs: list[Var]

    def __call__(self, *inputs: Any) -> list[Any]:
        return self.interpret(inputs, lambda op, operands: op.bind(*operands), lambda v: v.value)

    def interpret(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Op, list[Any]], Sequence[Any]],
        constant: Callable[[Var], Any],
    ) -> list[Any]:
        """Runs the program on any kind of value, and returns the values of its outputs.

        `apply` computes an operation's results from its operands, and `constant` gives the value of
        a constant. Each value is dropped after its last use.
        """
        values = dict(zip(self.inputs, inputs, strict=True))
        last_use = self.last_uses()

        def read(var: Var) -> Any:
            if var not in values:
                values[var] = constant(var)
            return values[var]

        for op in self.ops:
            results = apply(op, [read(var) for var in op.inputs])
            for var, result in zip(op.outputs, results, strict=True):
                values.setdefault(var, result)
            for var in op.inputs:
                if last_use[var] is op:
                    values.pop(var, None)
        return [read(var) for var in self.outputs]

    def as_arguments(self, leaves: Sequence[Any]) -> list[jax.Array]:
        """Converts `leaves` to the dtypes of the program's inputs after the first."""
        return [jnp.asarray(a, var.dtype) for a, var in zip(leaves, self.inputs[1:], strict=True)]

    def first_result(self) -> "Program":
        """Returns the part of the program that computes its first output."""
        return self.between(self.inputs, self.outputs[:1])

    def constants(self) -> list[Var]:
        used = dict.fromkeys([*(var for op in self.ops for var in op.inputs), *self.outputs])
        return [var for var in used if var.value is not None]

    def last_uses(self) -> dict[Var, Op | None]:
        """Maps each array to the last operation that reads it, or to None if it is an output."""
        uses: dict[Var, Op | None] = {var: op for op in self.ops for var in op.inputs}
        return uses | dict.fromkeys(self.outputs)

    def between(self, inputs: Sequence[Var], outputs: Sequence[Var]) -> "Program":
        """Returns the program of only those operations that compute `outputs` from `inputs`."""
        given = set(inputs)
        needed, kept = set(outputs) - given, []
        for op in reversed(self.ops):
            if needed.intersection(op.outputs):
                kept.append(op)
                needed.update(var for var in op.inputs if var not in given)
        return Program(list(inputs), kept[::-1], list(outputs))

    def downstream(self, sources: Iterable[Var]) -> set[Var]:
        """Returns `sources` and every array that depends on them."""
        reached = set(sources)
        for op in self.ops:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached

    def applied_to(self, operands: Sequence[Var], site: Op | None = None) -> "Program":
        """Returns a copy that reads `operands`, to stand in for an operation of another program.

        `site` is that operation. Copied operations that have no call site take that of `site`.
        """
        replacements = dict(zip(self.inputs, operands, strict=True))
        ops = []
        for op in self.ops:
            replacements.update((var, Var(var.shape, var.dtype)) for var in op.outputs)
            inputs, outputs = (
                [replacements.get(v, v) for v in vs] for vs in (op.inputs, op.outputs)
            )
            ops.append(
                Op(op.eqn, inputs, outputs, op.call_site or (site.call_site if site else None))
            )
        return Program(list(operands), ops, [replacements.get(var, var) for var in self.outputs])

    def all_ops(self) -> Iterator[Op]:
        """Yields the operations, including those inside loops, branches and custom rules."""
        for op in self.ops:
            yield op
            for body in op.bodies:
                yield from body.all_ops()

    def uses(self, names: Collection[str]) -> bool:
        """Returns whether any operation, at any depth, has one of the primitive `names`."""
        return any(op.name in names for op in self.all_ops())


def refuse_mutation(op: Op) -> None:
    """Raises `PatternError` if the operation reads a mutable array."""
    if op.name in MUTATIONS:
        raise PatternError(
            f"The objective uses a mutable array at {op.location}, which detection cannot "
            "follow. Use .at[].set, or pass pattern=."
        )


def unflatten(vector: Any, arrays: Sequence[Var]) -> list[Any]:
    """Splits `vector` into consecutive pieces with the shapes of `arrays`."""
    pieces, start = [], 0
    for var in arrays:
        pieces.append(vector[start : start + var.size].reshape(var.shape))
        start += var.size
    return pieces


def trace(function: Callable[..., Any], *inputs: Any) -> Program:
    """Returns the program of `function` on arrays like `inputs`, with its results flattened."""
    return flatten(jax.make_jaxpr(function)(*map(abstract, inputs)))


def abstract(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def flatten(jaxpr: Jaxpr, is_plain: bool = True) -> Program:
    """Returns the program of an open or closed jaxpr, with calls inlined and dead code dropped.

    In a plain program, special primitives have given way to their versions in `rewrites.py`.
    """
    inputs = [new_var(var) for var in opened(jaxpr)[0].invars]
    ops: list[Op] = []
    outputs = _inline(jaxpr, inputs, ops, None, is_plain)
    return Program(inputs, ops, outputs).between(inputs, outputs)


def opened(jaxpr: Jaxpr) -> tuple[core.Jaxpr, Sequence[Any]]:
    """Returns the open jaxpr and the values of its constants, if it has any."""
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr)), getattr(jaxpr, "consts", ())


def transparent_body(eqn: core.JaxprEqn) -> Any:
    """Returns the jaxpr that a call runs, if the call means no more than that, and else None."""
    if eqn.primitive.name not in _TRANSPARENT_CALLS:
        return None
    return next(eqn.params[name] for name in _BODY_PARAMETERS if name in eqn.params)


def is_part_of_jax(jaxpr: Jaxpr) -> bool:
    """Returns whether the jaxpr was traced from a function in JAX's own source files."""
    return "/jax/" in (opened(jaxpr)[0].debug_info.func_src_info or "").replace("\\", "/")


def new_var(var: core.Var | core.Literal, value: Any = None) -> Var:
    """Returns an array of a program that has the type of a jaxpr's variable."""
    return Var(getattr(var.aval, "shape", ()), getattr(var.aval, "dtype", np.dtype(bool)), value)


def _inline(
    jaxpr: Jaxpr, inputs: list[Var], ops: list[Op], call_site: core.JaxprEqn | None, is_plain: bool
) -> list[Var]:
    """Appends the jaxpr's operations on `inputs` to `ops`, and returns its outputs."""
    body, consts = opened(jaxpr)
    var_of = dict(zip(body.invars, inputs, strict=True))
    var_of.update((var, new_var(var, c)) for var, c in zip(body.constvars, consts, strict=False))

    def read(atom: core.Var | core.Literal) -> Var:
        if isinstance(atom, core.Literal):
            return new_var(atom, atom.val)
        return var_of[atom] if atom in var_of else new_var(atom)

    for eqn in body.eqns:
        operands = [read(atom) for atom in eqn.invars]
        if (called := transparent_body(eqn)) is not None:
            site = call_site or (eqn if is_part_of_jax(called) else None)
            results = _inline(called, operands, ops, site, is_plain)
        elif is_plain and (function := plain_version(eqn)):
            called = jax.make_jaxpr(function)(*map(abstract, operands))
            results = _inline(called, operands, ops, call_site or eqn, is_plain)
        else:
            results = [new_var(var) for var in eqn.outvars]
            ops.append(Op(eqn, operands, results, call_site))
        var_of.update(zip(eqn.outvars, results, strict=True))
    return [read(atom) for atom in body.outvars]

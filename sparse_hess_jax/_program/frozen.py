"""Freezes a user's objective as it is at one call, so that its preparation can be remembered.

Python cannot say whether a function has changed, since it may read anything. So the function is
traced in every call, and two traces are compared by their operations and constants.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from .._base.call import Call, split
from .._base.layout import Layout
from .._base.ownership import with_own_arrays
from .._base.results import value_and_aux
from .._base.varying import is_inside_shard_map
from .._base.xla import traced_flat
from .constants import to_host
from .derivatives import cotangent_program, tangent_program
from .program import Jaxpr, Op, Program, Var, flatten, is_part_of_jax, new_var, opened

_CUSTOM_RULES = {"custom_jvp_call": tangent_program, "custom_vjp_call": cotangent_program}
# The solvers take up to third derivatives. Each may meet a new custom rule inside the last.
_DERIVATIVES = 3
_PLAIN_PACKAGES = ("builtins", "jax", "jaxlib", "numpy")


class NotComparable(Exception):
    """A trace holds something whose changes would not show."""


class FrozenObjective:
    """The trace of `f` at `call`, as a function that takes the arguments `without_objects(call)`.

    Two frozen objectives with equal `key`s have the same values and derivatives. Raises
    `NotComparable` if no such key can be made. Unless `is_scalar`, `f` may return any pytree.
    """

    def __init__(self, f: Callable[..., Any], call: Call, is_scalar: bool = True) -> None:
        layout, (signature, leaves) = Layout.of(call.args[0]), split(call.without_variable(0))

        def flat(x: list[jax.Array], leaves: list[Any]) -> Any:
            result = signature.join(leaves).with_variable(0, layout.tree.unflatten(x)).apply(f)
            return value_and_aux(result, has_aux=False)[0] if is_scalar else result

        x = list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
        (self._traced, self._result_tree), facts = traced_flat(flat, x, leaves), _Facts()
        self._signature = split(without_objects(call))[0]
        facts.of_jaxpr(self._traced, _DERIVATIVES, is_outermost=True)
        self.key = (self._signature, self._result_tree, *facts.found)
        # Whether nothing of the user's is left in this object, once it has its own constants.
        self.is_self_contained = facts.is_self_contained

    def own_constants(self) -> None:
        """Copies the arrays that `f` closes over, which the user may go on to change or drop."""
        jaxpr, consts = opened(self._traced)
        self._traced = self._traced.replace(jaxpr=jaxpr, consts=with_own_arrays(list(consts)))

    def __call__(self, *args: Any) -> Any:
        signature, leaves = split(Call(args, {}))
        if signature != self._signature:
            raise TypeError("A frozen objective takes only arguments like those of its trace.")
        if is_inside_shard_map():
            # Unlike a jaxpr, a program adapts to arrays that differ between devices.
            return self._result_tree.unflatten(flatten(self._traced)(*leaves))
        return self._result_tree.unflatten(self._jitted(*leaves))

    @cached_property
    def _jitted(self) -> Callable[..., Any]:
        """The trace under `jit`, so that JAX differentiates it once for all of a solver's uses."""
        jaxpr, consts = opened(self._traced)
        return jax.jit(lambda *leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves))


def without_objects(call: Call) -> Call:
    """Returns the call with None for each function or other object, which a trace has used up."""
    tree: PyTreeDef
    leaves, tree = jax.tree.flatten(call)
    is_object = [static is not None and static.state is not None for static in split(call)[0].fixed]
    if not any(is_object):
        return call
    return tree.unflatten(None if flag else a for a, flag in zip(leaves, is_object, strict=True))


def _has_rule_of_jax(eqn: core.JaxprEqn) -> bool:
    """Returns whether both a function and its custom derivative rule are surely JAX's own."""
    origin = getattr(eqn.params.get("jvp_jaxpr_fun"), "debug_info", None)
    place = (getattr(origin, "func_src_info", None) or "").replace("\\", "/")
    # `defjvps` wraps anybody's rules in a function of that file.
    is_own_rule = "/jax/" in place and "custom_derivatives.py" not in place
    return is_own_rule and is_part_of_jax(eqn.params["call_jaxpr"])


class _Facts:
    """Lists all that a trace computes with. `depth` counts the derivatives that are yet to come."""

    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self.is_self_contained = True

    def of_jaxpr(self, jaxpr: Jaxpr, depth: int, is_outermost: bool = False) -> None:
        body, consts = opened(jaxpr)
        if body.effects:
            raise NotComparable
        self.is_self_contained &= is_outermost or not consts
        for var, value in zip(body.constvars, consts, strict=False):
            self._of_constant(new_var(var, value))
        number = {var: k for k, var in enumerate((*body.constvars, *body.invars))}
        self.found.append(tuple(var.aval for var in number))

        def of_atoms(atoms: Sequence[Any]) -> None:
            self.found.append(
                tuple(None if isinstance(a, core.Literal) else number[a] for a in atoms)
            )
            for literal in (atom for atom in atoms if isinstance(atom, core.Literal)):
                self.is_self_contained &= not np.ndim(literal.val)
                self._of_constant(new_var(literal, literal.val))

        for eqn in body.eqns:
            of_atoms(eqn.invars)
            self._of_equation(eqn, depth)
            number.update({var: len(number) + k for k, var in enumerate(eqn.outvars)})
        of_atoms(body.outvars)

    def _of_equation(self, eqn: core.JaxprEqn, depth: int) -> None:
        self.found.append(eqn.primitive)
        if eqn.primitive.name not in _CUSTOM_RULES:
            self._of_parameter(tuple(eqn.params.items()), depth)
            return
        self.of_jaxpr(eqn.params["call_jaxpr"], depth)
        # A rule is Python code that has not run yet, and may close over anything.
        self.is_self_contained &= _has_rule_of_jax(eqn)
        op = Op(eqn, list(map(new_var, eqn.invars)), list(map(new_var, eqn.outvars)))
        first = eqn.params["num_consts"]
        varying = [k for k, var in enumerate(op.inputs) if var.inexact and k >= first]
        if depth and varying:
            try:
                rule = _CUSTOM_RULES[op.name](op, varying)
            except Exception as error:
                # The rule may refuse derivatives that the solver never asks for.
                raise NotComparable from error
            self._of_program(rule, depth - 1)

    def _of_program(self, program: Program, depth: int) -> None:
        number = {var: k for k, var in enumerate((*program.inputs, *program.constants()))}
        for var in program.constants():
            self._of_constant(var)
        for op in program.ops:
            self.found.append(tuple(number[var] for var in op.inputs))
            self._of_equation(op.eqn, depth)
            number.update({var: len(number) + k for k, var in enumerate(op.outputs)})
        self.found.append(tuple(number[var] for var in program.outputs))

    def _of_parameter(self, value: Any, depth: int) -> None:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self.of_jaxpr(value, depth)
        elif isinstance(value, tuple):
            self.found.append(len(value))
            for item in value:
                self._of_parameter(item, depth)
        elif isinstance(value, float | np.floating):
            # NaN, which is how a gather fills in, does not equal itself.
            self.found.append(repr(value))
        elif isinstance(value, Hashable):
            package = type(value).__module__.partition(".")[0]
            self.is_self_contained &= package in _PLAIN_PACKAGES and not callable(value)
            # The type comes first, since NumPy takes None for equal to float64.
            self.found.append((type(value), value))
        else:
            raise NotComparable

    def _of_constant(self, var: Var) -> None:
        if isinstance(var.value, jax.core.Tracer):
            raise NotComparable
        if not getattr(var.value, "is_fully_addressable", True):
            raise NotComparable
        digest = hashlib.sha256(to_host(var, var.value).tobytes()).digest()
        self.found.append((var.shape, var.dtype, digest))

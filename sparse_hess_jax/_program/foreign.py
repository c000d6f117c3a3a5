"""Looks inside the primitives that other libraries define in terms of JAX's own."""

from functools import partial

from .program import Op, Program, trace
from .rewrites import HIGH_LEVEL_CALL, high_level_body


def implementation(op: Op) -> Program | None:
    """Returns the program that the operation's primitive runs when it is evaluated alone.

    Returns None if that code cannot be traced, calls the same primitive again, works on the bits of
    a number, or gives results of other shapes or dtypes.
    """
    primitive = op.eqn.primitive
    try:
        is_high_level = op.name == HIGH_LEVEL_CALL
        function = (
            high_level_body(op.eqn) if is_high_level else partial(primitive.impl, **op.params)
        )
        program = trace(function, *op.inputs)
        recurs = any(
            inner.eqn.primitive is primitive and inner.params == op.params for inner in program.ops
        )
    except Exception:
        # This is third-party code that was not written to be traced, so it may raise anything.
        return None
    traced_types, declared_types = (
        [(v.shape, v.dtype) for v in vs] for vs in (program.outputs, op.outputs)
    )
    # Code that works on the bits of a number hides how its results depend on that number.
    is_opaque = recurs or program.uses({"bitcast_convert_type"})
    return None if is_opaque or traced_types != declared_types else program

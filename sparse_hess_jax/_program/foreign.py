"""A way into primitives that other libraries define in terms of JAX's own."""

from functools import partial

from .program import Op, Program, trace


def implementation(op: Op) -> Program | None:
    """What the primitive computes when it runs alone, if that can be traced and is not itself."""
    primitive = op.eqn.primitive
    try:
        program = trace(partial(primitive.impl, **op.params), *op.inputs)
        recurs = any(o.eqn.primitive is primitive and o.params == op.params for o in program.ops)
    except Exception:
        # It is anybody's code, and was not written to be traced.
        return None
    found, wanted = ([(v.shape, v.dtype) for v in vs] for vs in (program.outputs, op.outputs))
    return None if recurs or found != wanted else program

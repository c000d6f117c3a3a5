"""The error that says why a term gets no kernel, where in the user's code, and what to write."""

from ..._program.program import Op
from ..graph.nodes import CannotUnroll

SPLIT = "split the term into smaller ones, or make what they share a variable of its own"
FIXED_INDICES = (
    "pass the indices as an integer argument, and name it in dynamic_argnums if it changes"
)
SMALL_SOLVE = "use jnp.linalg.solve or jnp.linalg.cholesky on at most 8 by 8 numbers"
_ELEMENTWISE = "write it with elementwise functions, short sums and small matrix products"
_SYMMETRIC = "use jnp.linalg.eigh or jnp.linalg.svd on at most 3 by 3 numbers"
# What to write in place of the primitives that have no unrolling rule.
_IN_PLACE_OF = {
    primitive: remedy
    for primitives, remedy in {
        "fft": "multiply by the small matrix of the transform",
        "sort top_k cummax cummin": "use jnp.minimum and jnp.maximum",
        "conv_general_dilated reduce_window_sum": "add up shifted slices",
        "cumlogsumexp": "use jnp.cumsum of jnp.exp",
        "qr geqrf householder_product ormqr tridiagonal_solve": SMALL_SOLVE,
        "eig schur": _SYMMETRIC,
        "dynamic_slice dynamic_update_slice scatter scatter-mul": FIXED_INDICES,
        "cond": "keep loops and callbacks out of the branches, or use jnp.where",
    }.items()
    for primitive in primitives.split()
}


class Refusal(CannotUnroll):
    """A `CannotUnroll` whose message is complete, with the source line and the remedy."""


def refusal(op: Op | None, reason: str, remedy: str = "") -> Refusal:
    """Returns the error for `op`. The remedy is by default the usual one for its primitive."""
    remedy = remedy or _IN_PLACE_OF.get(op.name if op else "", _ELEMENTWISE)
    place = f"{op.name} at {op.location}: " if op else ""
    return Refusal(f"{place}{reason} (for a kernel, {remedy})")


def explained(error: CannotUnroll, op: Op) -> str:
    """Returns the complete message for an error that arose in the terms which `op` computes."""
    remedy = (
        _ELEMENTWISE if "rule" in str(error) else f"use lax.scan for repeated steps, or {SPLIT}"
    )
    return str(error if isinstance(error, Refusal) else refusal(op, str(error), remedy))

"""Detection rules for factorizations and solves. None couples different batch elements.

Each rule maps the labels of the operands to those of the results. A label is a node of the
dependency graph, or says that an element does not vary (see `tape.py`).
"""

from typing import Any

import numpy as np

from ..._program.control import linear_solve_parts
from ..._program.program import Op
from ..walk import AbstractValue, Walk, rule

_FACTORIZATIONS = """
    cholesky cholesky_update eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur
    svd tridiagonal
"""


def _per_batch_element(
    walk: Walk, operands: tuple[AbstractValue, ...], batch_ndim: int
) -> np.ndarray:
    """Returns one label for each batch element, for any function of all its operands' entries.

    `batch_ndim` is the number of leading batch axes.
    """
    sums = [walk.tape.sum(walk.labels(o), tuple(range(batch_ndim, len(o.shape)))) for o in operands]
    return walk.tape.curve(walk.tape.add(*(s.reshape(s.shape[:batch_ndim]) for s in sums)))


@rule(*_FACTORIZATIONS.split())
def factorization(walk: Walk, op: Op, *operands: AbstractValue) -> list[np.ndarray]:
    batch_ndim = len(operands[0].shape) - 2
    labels = _per_batch_element(walk, operands, batch_ndim)
    return [labels.reshape(labels.shape + (1,) * (len(v.shape) - batch_ndim)) for v in op.outputs]


@rule("triangular_solve", "tridiagonal_solve")
def solve(walk: Walk, op: Op, *operands: AbstractValue) -> np.ndarray:
    *matrix, rhs = operands
    inverse = _per_batch_element(walk, tuple(matrix), len(rhs.shape) - 2)[..., None, None]
    mixed = walk.tape.sum(walk.labels(rhs), (-2 if op.params.get("left_side", True) else -1,))
    return walk.tape.multiply(inverse, mixed)


@rule("custom_linear_solve")
def implicit_solve(walk: Walk, op: Op, *operands: AbstractValue) -> list[Any]:
    """Returns the labels of the solution of A x = b, as implicit differentiation sees it.

    Each derivative of x is a solve whose right-hand side holds derivatives of b, and derivatives of
    A times lower derivatives of x. If A varies, two more solves therefore cover the second
    derivative.
    """
    multiply, solver, (matrix_consts, solver_consts, rhs) = linear_solve_parts(op, operands)
    inner = walk.inside(op)
    # JAX runs the solver on tangents. It differentiates neither the solver nor its constants.
    solving = walk.inside(op, order=0, on_tangents=True)
    solver_consts = tuple(
        value if value.is_known else AbstractValue(value.shape) for value in solver_consts
    )
    results = solving.run(solver, [*solver_consts, *rhs])
    for _ in range(2 if any(value.varies for value in matrix_consts) else 0):
        products = inner.run(multiply, [*matrix_consts, *results[: len(rhs)]])
        pairs = zip(products, rhs, strict=True)
        sums = [
            AbstractValue.labelled(walk.tape.add(walk.labels(p), walk.labels(b))) for p, b in pairs
        ]
        results = solving.run(solver, [*solver_consts, *sums])
    return [result.labels for result in results]

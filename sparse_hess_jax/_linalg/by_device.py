"""What `solver="auto"` does on an accelerator, where it never calls the host."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._base.control_flow import by_platform
from .._base.device import or_on_other_device
from .analysis import Analysis
from .matrix import Matrix
from .solver import Direct, DirectInJax, Iterative, Solver, SolverState

# Past this many operations, "auto" plans and allocates no factor.
AFFORDABLE_WORK = 2e11
# Modelled times on a GPU, in nanoseconds. A factorization and its solve launch about twelve kernels
# for each batch, and an iteration about ten, at five microseconds each. The other two times follow
# from the memory's bandwidth, and are for one number of `Schedule.cost` and one matrix entry.
_PER_BATCH, _PER_NUMBER, _PER_ITERATION, _PER_ENTRY = 60_000.0, 0.01, 50_000.0, 0.01
# The iterations that conjugate gradients are assumed to need. A mesh often needs more.
_USUAL_ITERATIONS = 200
# The most numbers in a factor, so that it leaves room on a device with 8 GB.
_LARGEST_FACTOR = 2**27


def for_accelerator(analysis: Analysis) -> Solver:
    """Returns the factorization in JAX if it should beat conjugate gradients, and else those."""
    schedule = analysis.jax_schedule(AFFORDABLE_WORK)
    if schedule is None or schedule.numbers > _LARGEST_FACTOR:
        return Iterative()
    factoring = _PER_BATCH * len(schedule.groups) + _PER_NUMBER * schedule.cost
    iteration = _PER_ITERATION + _PER_ENTRY * analysis.pattern_entries
    return DirectInJax() if factoring <= _USUAL_ITERATIONS * iteration else Iterative()


def solve_on_accelerator(matrix: Matrix, b: jax.Array, tolerance: ArrayLike = 0.0) -> jax.Array:
    """Solves in the branch for accelerators of a program that is planned for a CPU."""

    def solve(matrix: Matrix, b: jax.Array, tolerance: jax.Array) -> jax.Array:
        return for_accelerator(matrix.analysis).solve_next(matrix, b, tolerance, None)[0]

    unfactored, tolerance = replace(matrix, factor=None), jnp.asarray(tolerance, b.dtype)
    # This is never computed. It only shows `vmap` what the solution depends on.
    placeholder = jnp.nan * tolerance * (unfactored @ b)
    return or_on_other_device(placeholder, solve, unfactored, b, tolerance)


@dataclass(frozen=True)
class DirectOnCpu(Solver):
    """Acts as `Direct`, unless the program is lowered for an accelerator."""

    proves_definiteness = takes_host_factor = True

    def factor(self, matrix: Matrix) -> Matrix:
        if matrix.update is not None:
            return matrix
        return replace(matrix, factor=factor_on_cpu(matrix))

    def solve(self, matrix: Matrix, b: jax.Array) -> jax.Array:
        return by_platform(
            lambda: Direct().solve(matrix, b), lambda: solve_on_accelerator(matrix, b)
        )

    def solve_next(
        self, matrix: Matrix, b: jax.Array, tolerance: jax.Array, memory: SolverState
    ) -> tuple[jax.Array, SolverState]:
        return by_platform(
            lambda: (Direct().solve(matrix, b), memory),
            lambda: (solve_on_accelerator(matrix, b, tolerance), memory),
        )


def factor_on_cpu(matrix: Matrix) -> jax.Array:
    """Returns the Cholesky factor on a CPU, and `void_factor` on an accelerator."""
    return by_platform(matrix.cholesky_factor, lambda: void_factor(matrix))


def void_factor(matrix: Matrix) -> jax.Array:
    """Returns a placeholder with a factor's shape, which reads as a failed factorization."""
    like = matrix.analysis.cholesky().factor_type
    return jnp.zeros(like.shape, like.dtype)

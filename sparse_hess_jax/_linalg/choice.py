"""Chooses the linear solver from the user's `solver=` option and the matrix's structure."""

from dataclasses import dataclass

from .._base.checks import check_choice
from .._base.device import platform
from .adaptive import Adaptive, iterations_worth
from .analysis import Analysis
from .by_device import AFFORDABLE_WORK, DirectOnCpu, for_accelerator
from .solver import Direct, DirectInJax, Iterative, Pivoting, Solver

_FOR_DEFINITE_MATRICES: dict[str, Solver | None] = {
    "auto": None,
    "direct": Direct(),
    "cg": Iterative(),
    "jax_cholesky": DirectInJax(),
}
_FOR_ANY_MATRIX = _FOR_DEFINITE_MATRICES | {"indefinite": Pivoting()}

# Up to this many operations, `solver="auto"` always factors on a CPU, which also detects every
# matrix that is not positive definite.
_CHEAP_WORK = 3e7
# Conjugate gradients are tried only if a factorization takes as long as this many iterations. Few
# matrices converge in fewer, and the set-up alone takes as long as several.
_FEW_ITERATIONS = 30


@dataclass(frozen=True)
class SolverChoice:
    """The user's `solver=` option, checked but not yet applied to a structure."""

    # The solver that the user named, or None for "auto".
    fixed: Solver | None

    @classmethod
    def named(cls, name: str, needs_definiteness: bool) -> "SolverChoice":
        """Parses the option. With `needs_definiteness`, the name "indefinite" is refused."""
        solvers = _FOR_DEFINITE_MATRICES if needs_definiteness else _FOR_ANY_MATRIX
        check_choice("solver", name, solvers)
        return cls(solvers[name])

    def analyse(self, analysis: Analysis, has_update: bool = False) -> Solver:
        """Returns the solver for a structure. `has_update` says that a low-rank term is added."""
        if self.fixed is not None:
            return self.fixed
        if platform() != "cpu":
            return for_accelerator(analysis)
        if not analysis.affordable_cholesky(AFFORDABLE_WORK):
            return Iterative()
        is_cheap = analysis.cholesky().work <= _CHEAP_WORK
        # The cost model for an iteration does not cover a low-rank update.
        if has_update or is_cheap or iterations_worth(analysis) < _FEW_ITERATIONS:
            return DirectOnCpu()
        return Adaptive()


# The solver for callers that need the factor itself, as for a determinant.
FACTORIZATION = Direct()

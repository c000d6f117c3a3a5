"""From a user's `solver=` and a structure to the solver that serves them."""

from dataclasses import dataclass

from .._base.checks import check_choice
from .._base.xla import platform
from .adaptive import Adaptive, iterations_worth
from .analysis import Analysis
from .solver import Direct, DirectOnCpu, Iterative, Pivoting, Solver

_FOR_DEFINITE_MATRICES: dict[str, Solver | None] = {
    "auto": None,
    "direct": Direct(),
    "cg": Iterative(),
}
_FOR_ANY_MATRIX = _FOR_DEFINITE_MATRICES | {"indefinite": Pivoting()}

# In operations. Up to the first it always factors, which also finds every matrix that is not
# positive definite. Past the second, ordering a factor and finding room are not begun unasked.
_CHEAP_WORK, _AFFORDABLE_WORK = 3e7, 2e11
# Few matrices converge in fewer, and setting up takes as long as several.
_FEW_ITERATIONS = 30


@dataclass(frozen=True)
class SolverChoice:
    # None leaves it to the analysis.
    fixed: Solver | None

    @classmethod
    def named(cls, name: str, needs_definiteness: bool) -> "SolverChoice":
        solvers = _FOR_DEFINITE_MATRICES if needs_definiteness else _FOR_ANY_MATRIX
        check_choice("solver", name, solvers)
        return cls(solvers[name])

    def analyse(self, analysis: Analysis, has_update: bool = False) -> Solver:
        """`has_update` is for a matrix with a part of low rank."""
        if self.fixed is not None:
            return self.fixed
        if platform() != "cpu" or not analysis.affordable_cholesky(_AFFORDABLE_WORK):
            return Iterative()
        is_cheap = analysis.cholesky().work <= _CHEAP_WORK
        # The model of an iteration's cost knows no update.
        if has_update or is_cheap or iterations_worth(analysis) < _FEW_ITERATIONS:
            return DirectOnCpu()
        return Adaptive()


# For callers that need the factor itself, as for a determinant.
FACTORIZATION = Direct()

"""The result of the check of a newly prepared engine, and the warnings that report it.

The check compares the engine's matrix with true products: matrix-vector products that are taken
from the user's function `f` itself. A *route* is a way to compute the matrix, and *probing* is the
route that recovers it from products by a coloring.
"""

from typing import NamedTuple

from .._base.checks import list_some
from .check import Places
from .routes.problems import Problem

# The solvers pass this as `check`. It silences the `NOT_FINITE` warning, since they make their own
# report of a starting point at which `f` is not finite.
AT_A_START = "at a start"
NOT_FINITE = "the true products of f are not finite near x"


class CheckResult(NamedTuple):
    """The faults that the check found. All fields are empty if it found none."""

    # Entries that the pattern lacks, and stored entries whose values differ from the true ones.
    missing: Places = []  # noqa: RUF012
    wrong: Places = []  # noqa: RUF012
    # Stored entries that are NaN or infinite, where the true ones are finite.
    not_finite: Places = []  # noqa: RUF012
    # What the engine raised at a point that `f` accepts.
    error: Exception | None = None
    # Why nothing could be compared.
    obstacle: str = ""

    @property
    def is_clean(self) -> bool:
        return not any(self)

    @property
    def blames_the_route(self) -> bool:
        """Whether another route might avoid the faults. No route can supply missing entries."""
        return bool(self.wrong or self.not_finite or self.error) and not self.missing

    def warning(self, problem: Problem, check: object) -> str:
        """Returns the warning for the user, or "" if there is nothing to report."""
        noun = problem.noun
        if self.is_clean or (check == AT_A_START and self.obstacle == NOT_FINITE):
            return ""
        if self.obstacle:
            return (
                f"The prepared {noun} could not be checked, because {self.obstacle}. Prepare it at "
                "a point where f is smooth and finite. check=False skips the check."
            )
        return (
            f"The prepared {noun} differs from true {noun}-vector products near x: "
            f"{self._fault()}. {self._remedy(problem)} check=False skips this comparison."
        )

    def warning_of_probing(self, problem: Problem, route: str) -> str:
        """Returns the warning that `route` failed the check and was replaced by probing."""
        noun = problem.noun
        return (
            f"On the route {route!r}, the prepared {noun} differs from true {noun}-vector products "
            f"near x: {self._fault()}. It is now found by probing, which passes the check but is "
            "slower. Please report the function. route='coloring' avoids this warning."
        )

    def _fault(self) -> str:
        if self.error:
            return f"computing it raised {self.error!r}"
        if self.missing:
            return (
                f"its pattern lacks entries, among them {list_some(self.missing)}, counted from 0"
            )
        if self.wrong:
            return f"it is wrong in entries such as {list_some(self.wrong)}, counted from 0"
        return (
            f"it is NaN or infinite in entries such as {list_some(self.not_finite)}, counted from "
            "0, where the products are finite"
        )

    def _remedy(self, problem: Problem) -> str:
        if self.missing and problem.detection is None:
            return "Add the missing entries, or drop pattern= to have it detected."
        if self.missing:
            return (
                "Detection has misread f. Pass pattern= with those entries added, and please "
                "report the objective."
            )
        if self.wrong:
            return (
                f"The products may not be {'symmetric' if problem.order == 2 else 'linear'}: check "
                "any custom derivative rule, stop_gradient or inexact solver in f. If those are "
                "right, try route='coloring' with pattern=."
            )
        return "Try route='coloring' with the default coloring, or with method='jvp'."

"""Limits the work of a coloring search. Work is counted, not timed, so results are repeatable."""

from collections.abc import Callable


class Budget:
    """The units of work that are left. A unit is about one step of an inner loop.

    `on_spend` is called with each amount that is spent.
    """

    def __init__(self, units: float, on_spend: Callable[[int], object] = lambda _: None) -> None:
        self.left = int(units)
        self._on_spend = on_spend

    def spend(self, units: int) -> None:
        self.left -= units
        self._on_spend(units)

    def afford(self, units: int) -> bool:
        """Spends `units` if that many are left, and returns whether it did."""
        if units > self.left:
            return False
        self.spend(units)
        return True

    def share(self, fraction: float) -> "Budget":
        """Returns a budget for a `fraction` of what is left. Any unspent part stays here."""
        return Budget(self.left * fraction, self.spend)

"""The work that a search may do. It is counted, not timed, so results repeat on any machine."""

from collections.abc import Callable


class Budget:
    """A unit is about one step of an inner loop."""

    def __init__(self, units: float, on_spend: Callable[[int], object] = lambda _: None) -> None:
        self.left = int(units)
        self._on_spend = on_spend

    def spend(self, units: int) -> None:
        self.left -= units
        self._on_spend(units)

    def afford(self, units: int) -> bool:
        """Spend `units` if that many are left."""
        if units > self.left:
            return False
        self.spend(units)
        return True

    def share(self, fraction: float) -> "Budget":
        """A part of what is left. Whatever it does not use stays here."""
        return Budget(self.left * fraction, self.spend)

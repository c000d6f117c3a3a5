"""Graph colorings, which say which variables can share a probe (one product with the matrix).

This is compiled host code, with no JAX.
"""

from .color import color, quietly_color
from .coloring import Coloring
from .greedy import BY_SUBSTITUTION, KINDS

__all__ = ["BY_SUBSTITUTION", "KINDS", "Coloring", "color", "quietly_color"]

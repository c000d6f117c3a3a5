"""From probes to matrix entries: plans made on the host, and the device code that applies them."""

from .direct import direct_sources, take
from .structure import TRIANGLES, Structure
from .substitution import Steps, plan_sources, substitute

__all__ = [
    "TRIANGLES",
    "Steps",
    "Structure",
    "direct_sources",
    "plan_sources",
    "substitute",
    "take",
]

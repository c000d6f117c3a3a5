"""From probes to matrix entries: plans made on the host, and the device code that applies them."""

from .assembly import Assembly, Contribution, assemble, assembly_matrix, plan_assembly
from .direct import direct_sources, take
from .structure import TRIANGLES, Structure
from .substitution import Steps, plan_sources, substitute

__all__ = [
    "TRIANGLES",
    "Assembly",
    "Contribution",
    "Steps",
    "Structure",
    "assemble",
    "assembly_matrix",
    "direct_sources",
    "plan_assembly",
    "plan_sources",
    "substitute",
    "take",
]

"""Libraries that take long to import, and that many jobs never use. Each loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _DeferredModule:
    """Stands for a module, and imports it when one of its attributes is read."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        # Tools such as doctest and pickle look for special attributes on anything they meet.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    from jax.experimental import sparse as jax_sparse
    from scipy.sparse import csgraph
else:
    jax_sparse = _DeferredModule("jax.experimental.sparse")
    csgraph = _DeferredModule("scipy.sparse.csgraph")

__all__ = ["csgraph", "jax_sparse"]

"""The elements of a pytree, as a user would name them and see them."""

from typing import Any

import jax
import numpy as np

from .._base.layout import Layout

# The most elements that a message names.
_MOST_NAMED = 8


def element_names(tree: Any, root: str) -> list[str]:
    """Returns a name for each element of `tree`, such as `sd` or `beta[2]`, in raveled order.

    The order is that of `ravel_pytree`. A name begins with `root` unless a key gives it a
    beginning.
    """
    names = []
    for path, leaf in jax.tree.flatten_with_path(tree)[0]:
        keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
        name = "".join(f"[{key}]" if key.isdigit() else f".{key}" for key in keys)
        name = name[1:] if name.startswith(".") else root + name
        names += [
            name + (str(list(index)) if index else "") for index in np.ndindex(np.shape(leaf))
        ]
    return names


def some_of(names: list[str], is_chosen: np.ndarray) -> str:
    """Returns the first few of the chosen names, for a message."""
    chosen = [names[k] for k in np.flatnonzero(is_chosen)]
    more = f" and {len(chosen) - _MOST_NAMED} more" if len(chosen) > _MOST_NAMED else ""
    return ", ".join(chosen[:_MOST_NAMED]) + more


def table_of(names: list[str], titles: tuple[str, str], values: Any, errors: Any) -> str:
    """Returns a line of titles, and then a line for each name with its value and its error."""
    width, rows = max(map(len, names)), zip(names, values, errors, strict=True)
    lines = (f"{name:{width}}  {value:12.6g}  {error:12.4g}" for name, value, error in rows)
    return "\n".join([f"{'':{width}}  {titles[0]:>12}  {titles[1]:>12}", *lines])


def as_tree(layout: Layout, vectors: Any) -> Any:
    """Returns flat vectors from the host as a pytree of JAX arrays with that layout."""
    return jax.device_put(layout.unravel_on_host(np.asarray(vectors)))

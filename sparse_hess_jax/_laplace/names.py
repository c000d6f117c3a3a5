"""The elements of a pytree, as a user would name them."""

from typing import Any

import jax
import numpy as np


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

"""Strict mode, which raises the internal errors that otherwise lead to a slower fallback."""

import os

_VARIABLE = "SPARSE_HESS_JAX_STRICT"


def is_strict() -> bool:
    return os.environ.get(_VARIABLE, "").lower() not in ("", "0", "false")

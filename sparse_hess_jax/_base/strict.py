"""Strict mode, in which an internal error is raised where it would only lead to a slower route."""

import os

_VARIABLE = "SPARSE_HESS_JAX_STRICT"


def is_strict() -> bool:
    return os.environ.get(_VARIABLE, "").lower() not in ("", "0", "false")

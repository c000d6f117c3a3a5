"""Each public name describes its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sparse_hess_jax as shj

# Users get these from a function, and never call their constructors.
RETURNED = (
    "Factor",
    "SparseHessian",
    "SparseJacobian",
    "PreparedHessian",
    "LaplaceModel",
    "LaplaceFit",
)
# These serve JAX.
HOOKS = ("tree_flatten", "tree_unflatten")


def members(kind):
    """The public ones that this package defines, by their qualified names."""
    for owner in (own for own in kind.__mro__ if own.__module__.startswith(shj.__name__)):
        for name, member in vars(owner).items():
            if name == "__call__" or not (name.startswith("_") or name in HOOKS):
                yield f"{owner.__name__}.{name}", getattr(member, "__func__", member)


TOP = {name: getattr(shj, name) for name in shj.__all__}
MEMBERS = dict(pair for item in TOP.values() if inspect.isclass(item) for pair in members(item))
CALLABLES = TOP | {name: item for name, item in MEMBERS.items() if inspect.isfunction(item)}


def section(item, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", (inspect.getdoc(item) or "") + "\n", re.M)
    return found[1] if found else ""


def gaps(item):
    """What the docstring of a function or class lacks."""
    signature, lacking = inspect.signature(item), []
    described = section(item, "Attributes" if hasattr(item, "_fields") else "Args")
    for name, parameter in signature.parameters.items():
        if name == "self" or name == "cls" or item.__name__ in RETURNED:
            continue
        if not re.search(rf"^    \**{name}: \S", described, re.M):
            lacking.append(name)
        if name == "options":
            (options,) = typing.get_args(parameter.annotation)
            lacking += [key for key in options.__annotations__ if f"`{key}`" not in described]
    has_result = not inspect.isclass(item) and signature.return_annotation is not None
    lacking += ["Returns"] if has_result and not section(item, "Returns").strip() else []
    return lacking + ([] if ">>> " in section(item, "Examples") else ["Examples"])


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_is_complete(name):
    assert gaps(CALLABLES[name]) == []


def test_gaps_are_noticed():
    def add(a, b) -> int:
        """Add.

        Args:
            a: A number.
        """

    assert gaps(add) == ["b", "Returns", "Examples"]


def test_each_property_is_described():
    properties = {name: item for name, item in MEMBERS.items() if isinstance(item, property)}
    assert properties and [name for name, item in properties.items() if not item.__doc__] == []


@pytest.mark.parametrize("name", CALLABLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, report = {"jax": jax, "jnp": jnp, "np": np, "shj": shj}, []
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLABLES[name]), names, name, "", 0)
    # JAX's default, which is what a reader who copies the example will have.
    with jax.enable_x64(False):
        results = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert results.attempted and not results.failed, "".join(report)

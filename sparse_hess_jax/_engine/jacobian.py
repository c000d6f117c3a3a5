"""The public `prepare_jacobian` and `SparseJacobian`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.sparse import BCOO

from .._base.call import Call, sample_call, split
from .._base.checks import check_choice
from .._base.layout import Layout
from .._base.limits import check_results
from .._base.results import flat_value_and_aux
from .._pattern.convert import stored_entries
from .._pattern.structure import Entries
from .._probing.schemes import EXACT_METHODS
from .._program.objective import checked_layout
from .choice import check_route
from .engine import Engine
from .preparation import Preparation
from .reading import read_objective
from .routes.options import Options
from .routes.problems import JacobianProblem
from .tasks import Evaluate

_OPTIONS = ("method", "argnums", "has_aux", "batch_size", "mesh")


def prepare_jacobian(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    pattern: Any = None,
    route: str = "auto",
    native: bool = True,
    max_entries: int | None = None,
    check: bool = True,
    **options: Any,
) -> "SparseJacobian":
    """A `SparseJacobian` of `f(x, *args)`, by the fastest exact route.

    `f` returns any pytree of real arrays. Rows follow its result, and columns `x`, each in
    `ravel_pytree` order. Later calls must keep to the same rules as after `prepare_hessian`.

    Args:
        pattern: A sparse or dense matrix that holds every entry that can be nonzero. It skips
            detection, and is colored. Nothing is then fixed by `x` or `args`.
        route: `"coloring"` probes by columns, by rows, or by both. `"kernels"` writes code for
            each term's derivatives, and probes only what it cannot unroll.
        native, max_entries, check: As for `prepare_hessian`.
        **options: `argnums`, `has_aux`, `batch_size` and `mesh`, as for `prepare_hessian`.
            `method="jvp"` keeps the probes to columns, and `"vjp"` to rows.
    """
    check_route(JacobianProblem, route)
    for name in options:
        check_choice("option", name, _OPTIONS)
    check_choice("method", options.get("method", "jvp"), EXACT_METHODS)
    checked = Options.checked(**options, native=native)
    checked = checked._replace(method=options.get("method", "exact"))
    keywords = options | {"native": native, "max_entries": max_entries}

    sample, flat = sample_call(x, args), functools.partial(_flat, f, checked)
    preparation = functools.partial(
        Preparation.of, SparseJacobian, prepare_jacobian, f, flat, route
    )
    if pattern is not None:
        layout = checked_layout(f, sample, checked.argnums)
        problem = _with_pattern(pattern, flat, sample, layout, checked)
        keywords["pattern"] = problem.pattern.marks()
        return preparation(sample, keywords).with_pattern(problem, sample, check)
    objective, found = read_objective(JacobianProblem, f, sample, checked, max_entries)
    problem = JacobianProblem(found.pattern, checked, found)
    return preparation(sample, keywords).with_detection(objective, problem, sample, check)


@jax.tree_util.register_pytree_node_class
class SparseJacobian(Engine[JacobianProblem]):
    """A Jacobian with a fixed structure, as a function. Made by `prepare_jacobian`.

    Call it with the function's arguments. It is a pytree and pure JAX, so it can be passed to
    or closed over by `jit`, `vmap`, `grad` and loops.
    """

    def value_and_jacobian(self, /, *args: Any, **kwargs: Any) -> tuple[Any, BCOO]:
        """`(value, J)` with the shared work done once; `((value, aux), J)` with `has_aux`."""
        found = self._evaluate(Evaluate(value=True), Call(args, kwargs))
        return self._with_aux(found.value, found.aux), self._to_bcoo(found.values)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of results, and of variables."""
        return self._static.problem.structure.shape

    def __repr__(self) -> str:
        rows, cols = self.shape
        return (
            f"SparseJacobian({rows:,} by {cols:,}, {self.cols.size:,} entries, {self._description})"
        )


def _flat(f: Callable[..., Any], options: Options, /, *args: Any, **kwargs: Any) -> Any:
    dtype = Layout.of(Call(args, kwargs).variable(options.argnums)).dtype
    return flat_value_and_aux(f(*args, **kwargs), options.has_aux, dtype)


def _with_pattern(
    pattern: Any, flat: Callable[..., Any], sample: Call, layout: Layout, options: Options
) -> JacobianProblem:
    signature, leaves = split(sample.without_variable(options.argnums))

    def function(vector: jax.Array, *leaves: jax.Array) -> jax.Array:
        call = signature.join(leaves).with_variable(options.argnums, layout.unravel(vector))
        return call.apply(flat)[0]

    inputs = jax.eval_shape(
        lambda *all: all, jax.ShapeDtypeStruct((layout.size,), layout.dtype), *leaves
    )
    shape = jax.eval_shape(function, *inputs).size, layout.size
    check_results(shape[0])
    entries = Entries.of(stored_entries(pattern, shape))
    return JacobianProblem(entries, options, sample=(function, inputs))

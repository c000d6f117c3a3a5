"""The public `laplace`, and the model that it returns."""

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import zip_longest
from typing import Any, Unpack

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from .._base.call import Call, sample_call
from .._base.checks import check_flag
from .._base.errors import PatternError
from .._base.layout import Layout
from .._base.limits import check_variables
from .._base.ownership import with_own_arrays
from .._base.xla import allowing_nans, is_traced
from .._coloring import Coloring
from .._engine.routes.options import LaplaceOptions
from .._optimize.flat_objective import FlatObjective, FunctionKey
from .._optimize.memory import remembered
from .._optimize.running import USUAL_PASSES
from .._program.frozen import without_objects
from .constraints import Constraints
from .density import Density, outline
from .estimation import estimate
from .evaluator import Evaluator
from .fit import LaplaceFit
from .joint import Precision
from .labels import relabelled
from .programs import MarginalValue, ModeByNewton, ModelPrograms, ValueAndGradient
from .source import Source

_TRACED = (
    "fit runs SciPy on the host, so it cannot be traced. Call it outside jit, vmap and grad; "
    "model(theta) and model.value_and_grad work inside them."
)


def laplace(
    f: Callable[..., Any], u0: Any, theta0: Any, args: Any = (), **options: Unpack[LaplaceOptions]
) -> "LaplaceModel":
    """Integrate the random effects `u` out of a model, by the Laplace approximation.

    The preparation is remembered, so the same model with other data is made at once.

    Args:
        f: `f(u, theta, *args)`, the negative log joint density of the data and the effects. Its
            Hessian in `u` must be sparse, except for a few dense sums such as `jnp.sum(u) ** 2`.
        u0: Where the search for the mode starts. Any pytree of floating arrays.
        theta0: Where the fit starts. Also a pytree. Write the model in the logarithm of a
            scale, and not in the scale itself.
        args: A tuple of the other arguments, such as the data.
        **options: `pattern`, `route`, `native`, `max_entries`, `check`, `method`, `coloring`,
            `ordering`, `step`, `typical_x`, `triangle`, `batch_size` and `mesh`, as for
            `prepare_hessian`, with `u` in the place of `x`.

    Returns:
        A `LaplaceModel`: the negative log marginal likelihood, as a function of `theta`.

    Raises:
        PatternError: The Hessian in `u` is too dense.
        TypeError: `u0` or `theta0` is not floating, `args` is no tuple, or `f` returns no scalar.

    Examples:
        >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
        ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
        >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
        >>> round(float(model.fit().theta), 2)
        2.0
    """
    if refused := sorted({"argnums", "dynamic_argnums", "has_aux"} & set(options)):
        raise TypeError(f"laplace takes no {refused[0]}. Pass f(u, theta, *args), a scalar.")
    if options.get("convex") is not None:
        raise ValueError(
            "laplace takes no convex=. The likelihood holds the determinant of the exact Hessian, "
            "which a projection would change. Drop it: the search for the mode copes without."
        )
    return LaplaceModel(f, u0, theta0, sample_call(u0, args).args[1:], dict(options))


class LaplaceModel:
    """The negative log marginal likelihood, as a function of `theta`. Made by `laplace`.

    Examples:
        >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
        ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
        >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
        >>> bool(model(2.0) < model(0.0))
        True
    """

    def __init__(
        self, f: Callable[..., Any], u0: Any, theta0: Any, args: Any, options: dict[str, Any]
    ) -> None:
        self._effects, self._parameters = _layout("u0", u0), _layout("theta0", theta0)
        # The model keeps copies, since the caller may overwrite or donate the arrays.
        self._u0 = with_own_arrays(_like(self._effects, "u0", u0))
        self._theta0 = with_own_arrays(_like(self._parameters, "theta0", theta0))
        self._args = _own_copies(args)
        # Each compiled program traces `f` when it first runs, and `f` must then be the same as when
        # its Hessian was prepared. So a snapshot of its state is kept, to notice a change.
        if not (watched := FunctionKey.watching(f)).is_watched:
            raise TypeError(
                f"f, of type {type(f).__name__}, holds too many objects to watch for changes. Keep "
                "its data in arrays, or, if it never changes, pass lambda *args: f(*args)."
            )
        call = Call((self._u0, self._theta0, *self._args), {})
        self._f, self._outline = watched, outline(call)
        # For a copy with other labels than the engine's, this gives the Hessian.
        self._relabelled: Density | None = None
        self._has_objects = without_objects(call) is not call
        # A remembered preparation serves only arguments with this outline.
        preparation = remembered(f, call, **options)
        self._is_remembered = preparation is not None
        self._programs = ModelPrograms(
            *(preparation or FlatObjective.prepared(watched, call, **options))
        )
        # The options are kept for pickling. A user's pattern may be a matrix that they later
        # change, so the `Pattern` made from it is kept instead. A `Coloring` cannot change.
        self._options = with_own_arrays(options)
        if options.get("pattern") is None:
            self._options.pop("pattern", None)
        elif not isinstance(options["pattern"], Coloring):
            self._options["pattern"] = self._programs.hess.pattern

    def __call__(self, theta: Any, /, *args: Any) -> jax.Array:
        """Evaluate the negative log marginal likelihood. It allows `jit` and first derivatives.

        Args:
            theta: The parameters, like `theta0`.
            *args: The other arguments of `f`. They default to those that `laplace` was given.

        Returns:
            A scalar, or NaN if no mode of `u` is found. It includes the approximation's factors of
            2 pi, and whatever constants `f` has.

        Raises:
            ValueError: `theta` is not like `theta0`, or `f` has changed since the model was made.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
            >>> round(float(model(0.0) - model(2.0)), 2)
            2.0
        """
        programs, call = self._call(theta, args)
        return programs.run(MarginalValue, call, programs.mode(call, self._u0))

    def value_and_grad(
        self, theta: Any, /, *args: Any, start: Any = None
    ) -> tuple[jax.Array, Any, Any]:
        """Evaluate the negative log marginal likelihood with its gradient.

        Args:
            theta: The parameters, like `theta0`.
            *args: The other arguments of `f`. They default to those that `laplace` was given.
            start: A guess at the mode of `u`, such as the last one. It defaults to `u0`.

        Returns:
            `(value, gradient, mode)`, with the gradient like `theta` and the mode like `u0`.

        Raises:
            ValueError: `theta` is not like `theta0`, or `f` has changed since the model was made.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
            >>> value, gradient, mode = model.value_and_grad(0.0)
            >>> round(float(gradient), 2), mode.round(2).tolist()
            (-2.0, [0.5, 1.5])
        """
        programs, call = self._call(theta, args)
        start = self._u0 if start is None else _like(self._effects, "start", start)
        return programs.run(ValueAndGradient, call, programs.mode(call, start))

    def fit(
        self,
        theta0: Any = None,
        *,
        args: Any = None,
        fixed: Any = None,
        bounds: Any = None,
        errors: bool = True,
        progress: bool = False,
    ) -> LaplaceFit:
        """Maximize the marginal likelihood, and find the standard errors.

        Args:
            theta0: Where the search starts. It defaults to the one that `laplace` was given.
            args: Other data, with the shapes of the model's own. Group labels may differ too.
            fixed: A pytree of booleans like `theta`. Those that are true stay at `theta0`.
            bounds: `(lower, upper)`, each a scalar or a pytree like `theta`, as for `newton`.
            errors: `False` saves the work for the standard errors, which are then NaN.
            progress: Show a progress bar.

        Returns:
            A `LaplaceFit`. A fit that fails does not raise, so look at its `converged`.

        Raises:
            TypeError: It was called inside `jit`, `vmap` or `grad`.
            ValueError: `args`, `fixed` or `bounds` does not match the model, or the bounds cross.

        Examples:
            >>> def f(u, theta, y):  # Each u is standard normal, and y is normal about theta + u.
            ...     return jnp.sum(u**2 + (y - theta - u) ** 2) / 2
            >>> model = shj.laplace(f, jnp.zeros(2), 0.0, (jnp.array([1.0, 3.0]),))
            >>> fit = model.fit()
            >>> fit.converged, round(float(fit.theta), 2), round(float(fit.theta_errors), 2)
            (True, 2.0, 1.0)
        """
        check_flag("errors", errors)
        theta = self._theta0 if theta0 is None else _like(self._parameters, "theta", theta0)
        if is_traced((theta, self._u0, self._args, args, fixed, bounds)):
            raise TypeError(_TRACED)
        model = self if args is None else self._with(args)
        start = self._parameters.ravel_on_host(theta)
        constraints = Constraints.checked(fixed, bounds, self._parameters, start)
        layouts = self._effects, self._parameters
        with tqdm(desc="Laplace", disable=not progress) as bar, allowing_nans():
            evaluate = model._evaluator(bar)
            eps = max(layout.eps for layout in layouts)
            point, outcome = estimate(evaluate, start, constraints, eps, errors)
            matrix = evaluate.precision_at(point.theta, point.mode)
            spread = (evaluate.variances(matrix), evaluate.moves(point, matrix)) if errors else None
            precision = Precision(jax.device_put(matrix), evaluate.structure)
            return LaplaceFit(
                Source(model), layouts, constraints, point, outcome, precision, spread
            )

    def __repr__(self) -> str:
        dense = self._programs.flat_objective.dense
        sums = f", with {dense.sums.size} dense sums" if dense else ""
        sizes = f"{self._effects.size:,} effects, {self._parameters.size:,} parameters"
        return f"LaplaceModel({sizes}{sums}) on {self._programs.hess!r}"

    def __reduce__(self) -> tuple[Any, ...]:
        given = self._unchanged().function, self._u0, self._theta0, self._args, self._options
        # Plain pickle cannot name a lambda.
        return _restore, (cloudpickle.dumps(given),)

    def _evaluator(self, bar: tqdm | None = None) -> Evaluator:
        programs, call = self._unchecked_call(self._theta0, ())
        if is_traced(call):
            raise TypeError(_TRACED)
        u0 = self._effects.ravel_on_host(self._u0).astype(self._effects.dtype)
        return Evaluator(Density(*programs, call), self._relabelled, u0, self._by_newton, bar)

    def _by_newton(self, theta: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, int]:
        """Returns the flat mode or NaN, and the status, from the full Newton method."""
        model = self if self._relabelled is None else self._prepared_again
        programs, call = model._call(self._parameters.unravel_on_host(theta), ())
        mode = programs.run(ModeByNewton, call, self._effects.unravel_on_host(guess), USUAL_PASSES)
        return np.asarray(mode.u), int(mode.status)

    def _with(self, args: Any) -> "LaplaceModel":
        """Returns the model for other data, which shares this one's programs if it can.

        With other labels, only its `_evaluator` works.
        """
        args = sample_call(self._u0, args).args[1:]
        _check_shapes(self._args, args)
        other = copy.copy(self)
        other._args = _own_copies(args)
        # Only the check of a new model tells whether a user's pattern holds for other indices.
        is_known = "pattern" not in self._options or _have_equal_integers(self._args, args)
        if is_known and outline(Call((self._u0, self._theta0, *other._args), {})) == self._outline:
            (objective, hess), call = other._unchecked_call(self._theta0, ())
            with suppress(PatternError):
                objective.check(hess, call)
                return other
            other._relabelled = relabelled(objective, hess, call, self._options)
            if other._relabelled is not None:
                return other
        return other._prepared_again

    @cached_property
    def _prepared_again(self) -> "LaplaceModel":
        function = self._unchanged().function
        return LaplaceModel(function, self._u0, self._theta0, self._args, self._options)

    def __copy__(self) -> "LaplaceModel":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def _unchanged(self) -> FunctionKey:
        """Returns the user's function, or raises if it is an object whose state has changed."""
        if self._f.has_changed():
            raise ValueError("f has changed since this model was made. Call laplace again.")
        return self._f

    def _call(self, theta: Any, args: tuple[Any, ...]) -> tuple[ModelPrograms, Call]:
        """Returns the programs for these arguments, and the checked call `(u0, theta, *args)`."""
        programs, call = self._unchecked_call(theta, args)
        programs.flat_objective.check(programs.hess, call)
        return programs, call

    def _unchecked_call(self, theta: Any, args: tuple[Any, ...]) -> tuple[ModelPrograms, Call]:
        call = Call((self._u0, _like(self._parameters, "theta", theta), *(args or self._args)), {})
        self._unchanged()
        programs = self._programs
        may_differ = args or self._has_objects or jax.enable_x64.value != self._outline[0]
        if self._is_remembered and may_differ and outline(call) != self._outline:
            programs = self._for_other_arguments
        elif self._is_remembered and self._has_objects:
            call = without_objects(call)
        return programs, call

    @cached_property
    def _for_other_arguments(self) -> ModelPrograms:
        """The model's own programs, which trace `f` again for other types or Python ints."""
        call = Call((self._u0, self._theta0, *self._args), {})
        with jax.enable_x64(self._outline[0]):
            return ModelPrograms(*FlatObjective.prepared(self._f, call, **self._options))


def _own_copies(args: Any) -> Any:
    """Moves NumPy's arrays to the device now, and not on every call, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(
            lambda a: jax.device_put(a.copy()) if type(a) is np.ndarray else with_own_arrays(a),
            args,
        )


def _check_shapes(own: Any, given: Any) -> None:
    """Raises unless the data `given` to a fit are shaped like the model's `own`."""
    remedy = "For data of another size, call laplace again."
    if len(own) != len(given):
        raise ValueError(f"args has {len(given)} items, but the model has {len(own)}. {remedy}")
    (expected, _), (found, _) = map(jax.tree.flatten_with_path, (tuple(own), tuple(given)))
    for (path, a), (other_path, b) in zip_longest(expected, found, fillvalue=((), None)):
        name = f"args{jax.tree_util.keystr(path or other_path)}"
        if path != other_path:
            raise ValueError(f"{name} has another structure than the model's data. {remedy}")
        if (shape := getattr(b, "shape", ())) != (own_shape := getattr(a, "shape", ())):
            raise ValueError(
                f"{name} has the shape {shape}, but the model's has {own_shape}. {remedy}"
            )


def _have_equal_integers(own: Any, given: Any) -> bool:
    pairs = zip(jax.tree.leaves(own), jax.tree.leaves(given), strict=True)
    arrays = ((a, b) for a, b in pairs if hasattr(a, "dtype"))
    return all(jnp.issubdtype(a.dtype, jnp.inexact) or np.array_equal(a, b) for a, b in arrays)


def _restore(given: bytes) -> LaplaceModel:
    return LaplaceModel(*cloudpickle.loads(given))


def _layout(name: str, tree: Any) -> Layout:
    """Returns the layout of `u0` or `theta0`, or raises an error that uses its `name`."""
    try:
        layout = Layout.of(tree)
    except TypeError as error:
        leaves = jax.tree.leaves(tree)
        kinds = sorted({str(getattr(leaf, "dtype", type(leaf).__name__)) for leaf in leaves})
        raise TypeError(
            f"{name} must hold real floating-point arrays, but it holds {', '.join(kinds)}. Write "
            "0.0 for 0, or convert it with jnp.asarray(value, float)."
        ) from error
    if not layout.size:
        raise ValueError(f"{name} is empty. laplace needs at least one effect and one parameter.")
    check_variables(layout.size)
    return layout


def _like(layout: Layout, name: str, tree: Any) -> Any:
    """Returns `tree` in the prepared dtypes, so that nothing compiles again.

    Raises if its structure or shapes differ from the prepared ones.
    """
    if layout.is_that_of(tree):
        return tree
    try:
        given = layout.tree.flatten_up_to(tree)
        is_on_host = not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
        leaves: list[Any] = list(map(np.array if is_on_host else jnp.array, given, layout.dtypes))
    except (TypeError, ValueError):
        leaves = []
    if tuple(leaf.shape for leaf in leaves) != layout.shapes:
        raise ValueError(
            f"{name} must be like the prepared one, which is {layout.tree} with shapes "
            f"{list(layout.shapes)}. For a batch, use jax.vmap."
        )
    return layout.tree.unflatten(leaves)

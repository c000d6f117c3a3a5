"""The public `laplace`, and the model that it returns."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from ..._base.call import Call, sample_call
from ..._base.layout import Layout
from ..._base.xla import allowing_nans, is_traced
from ..._engine.access import lower_compiled, run_compiled
from ..iteration import CONVERGED, MESSAGES
from ..minimand import Minimand
from .fit import LaplaceFit
from .programs import Mode, QuickMode, Spread, SureMode, Value, ValueAndGradient
from .search import Outcome, search
from .survey import Point


def laplace(
    f: Callable[..., Any], u0: Any, theta0: Any, args: Any = (), **options: Any
) -> "LaplaceModel":
    """A model with the random effects `u` integrated out, by the Laplace approximation.

    Args:
        f: `f(u, theta, *args)`, the negative log joint density of the data and the effects. Its
            Hessian in `u` is sparse, but for a few terms of low rank such as `jnp.sum(u) ** 2`.
        u0: Where the search for the mode starts. Any pytree of floating arrays.
        theta0: Where the fit starts. Likewise a pytree, and free of constraints.
        **options: Those of `prepare_hessian`, but for `argnums` and `has_aux`.
    """
    if refused := sorted({"argnums", "has_aux"} & set(options)):
        raise TypeError(f"laplace takes no {refused[0]}. Pass f(u, theta, *args), a scalar.")
    return LaplaceModel(f, u0, theta0, sample_call(u0, args).args[1:], options)


class LaplaceModel:
    """The negative log marginal likelihood, as a function of `theta`. Made by `laplace`."""

    def __init__(
        self, f: Callable[..., Any], u0: Any, theta0: Any, args: Any, options: dict[str, Any]
    ) -> None:
        self._effects, self._parameters = _layout("u0", u0), _layout("theta0", theta0)
        self._u0 = _like(self._effects, "u0", u0)
        self._theta0 = _like(self._parameters, "theta0", theta0)
        # NumPy's arrays may change, and would be copied on every call.
        with jax.ensure_compile_time_eval():
            self._args = jax.tree.map(lambda a: jnp.array(a) if type(a) is np.ndarray else a, args)
        call = Call((self._u0, self._theta0, *self._args), {})
        self._minimand, self._hess = Minimand.prepared(f, call, **options)

    def __call__(self, theta: Any, /, *args: Any) -> jax.Array:
        """With all constants; NaN if no mode is found. Jittable, and once differentiable.

        `args` default to the prepared ones.
        """
        call = self._call(theta, args)
        return self._run(Value, call, self._mode(call, self._u0))

    def value_and_grad(
        self, theta: Any, /, *args: Any, start: Any = None
    ) -> tuple[jax.Array, Any, Any]:
        """The value, its gradient in `theta`, and the mode of `u`. `start` is a guess at that."""
        call = self._call(theta, args)
        start = self._u0 if start is None else _like(self._effects, "start", start)
        return self._run(ValueAndGradient, call, self._mode(call, start))

    def fit(self, theta0: Any = None, *, progress: bool = False) -> LaplaceFit:
        """The maximum of the marginal likelihood, with standard errors. Check its `converged`."""
        layout, call = self._parameters, self._call(self._theta0 if theta0 is None else theta0, ())
        if is_traced(call):
            raise TypeError(
                "fit runs SciPy on the host, so it cannot be traced. Call it outside jit, vmap and "
                "grad; model(theta) and model.value_and_grad work inside them."
            )
        eps, bar = max(layout.eps, self._effects.eps), tqdm(desc="Laplace", disable=not progress)
        with bar, allowing_nans():
            evaluate = _Evaluator(self, call, bar)
            point = evaluate(layout.ravel_on_host(call.args[1]))
            outcome: Outcome | str = _bad_start(int(evaluate.latest.status))
            if np.isfinite(point.value):
                # Backing off from a wild trial is quicker than compiling `newton` for it.
                evaluate.insists = False
                outcome = search(point, evaluate, eps)
                evaluate.insists = True
                if outcome.is_hindered:
                    outcome = search(outcome.point, evaluate, eps)
                point = outcome.point
            call = call.with_variable(1, layout.unravel_on_host(point.theta))
            mode = self._mode(call, evaluate.latest._replace(u=point.mode))
            spread = self._run(Spread, call, mode)
            return LaplaceFit(self._effects, layout, point, outcome, mode.precision, *spread)

    def __repr__(self) -> str:
        dense = self._minimand.dense
        sums = f", with {dense.sums.size} dense sums" if dense else ""
        sizes = f"{self._effects.size:,} effects, {self._parameters.size:,} parameters"
        return f"LaplaceModel({sizes}{sums}) on {self._hess!r}"

    def _call(self, theta: Any, args: tuple[Any, ...]) -> Call:
        call = Call((self._u0, _like(self._parameters, "theta", theta), *(args or self._args)), {})
        if self._minimand.f.has_changed():
            raise ValueError("f has changed since this model was made. Call laplace again.")
        self._minimand.check(self._hess, call)
        return call

    def _mode(self, call: Call, guess: Any) -> Mode:
        """Outside a trace, `newton` is compiled only once it is needed."""
        if not is_traced((call, guess)):
            with allowing_nans():
                mode = self._run(QuickMode, call, guess)
            if not isinstance(mode.status, jax.core.Tracer) and int(mode.status) == CONVERGED:
                return mode
        return self._run(SureMode, call, guess)

    def _run(self, program: Callable[[Minimand], Any], call: Call, mode: Any) -> Any:
        return run_compiled(self._hess, program(self._minimand), call, mode)


class _Evaluator:
    """A model at flat parameters on the host, each time from the last mode and its factor."""

    def __init__(self, model: LaplaceModel, call: Call, bar: tqdm) -> None:
        self._model, self._call, self._bar = model, call, bar
        self._best: Point | None = None
        # Whether `newton` takes over from the quick search.
        self.insists = True
        hess, minimand = model._hess, model._minimand
        like = jax.eval_shape(partial(QuickMode(minimand).blank, hess, call))
        blank = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), like)
        self.latest: Mode = blank._replace(u=blank.u + np.nan)
        # XLA compiles on other threads. A call that did not wait for them would compile again.
        with ThreadPoolExecutor(2) as pool:
            for program in (QuickMode, ValueAndGradient, Spread):
                pool.submit(lower_compiled(hess, program(minimand), call, self.latest).compile)

    def __call__(self, theta: np.ndarray) -> Point:
        guess, best = self.latest, self._best
        point = self._from(guess, theta)
        # The last mode may be that of a wild trial.
        if np.isinf(point.value) and best is not None and best.mode is not guess.u:
            point = self._from(self.latest._replace(u=best.mode), theta)
        if np.isfinite(point.value) and (best is None or point.value < best.value):
            self._best = point
            self._bar.set_postfix_str(f"value = {point.value:.8g}", refresh=False)
        elif np.isinf(point.value) and best is not None:
            self.latest = self.latest._replace(u=best.mode)
        self._bar.update()
        return point

    def _from(self, guess: Mode, theta: np.ndarray) -> Point:
        model, layout = self._model, self._model._parameters
        call = self._call.with_variable(1, layout.unravel_on_host(theta))
        self.latest = (
            model._mode(call, guess) if self.insists else model._run(QuickMode, call, guess)
        )
        value, gradient, _ = model._run(ValueAndGradient, call, self.latest)
        value, gradient = float(value), layout.ravel_on_host(gradient)
        is_finite = np.isfinite(value) and np.isfinite(gradient).all()
        return Point(theta, value if is_finite else np.inf, gradient, self.latest.u)


def _layout(name: str, tree: Any) -> Layout:
    try:
        layout = Layout.of(tree)
    except TypeError as error:
        raise TypeError(
            f"{name} must hold real floating-point arrays. Write 0.0 for 0, or convert it with "
            "jnp.asarray(value, float)."
        ) from error
    if not layout.size:
        raise ValueError(f"{name} is empty. laplace needs at least one effect and one parameter.")
    return layout


def _like(layout: Layout, name: str, tree: Any) -> Any:
    """In the prepared dtypes, so that nothing compiles again."""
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


def _bad_start(status: int) -> str:
    if status != CONVERGED:
        return (
            f"no mode of u was found at theta0 ({MESSAGES[status]}). Start where f is finite and "
            "has a minimum in u"
        )
    return (
        "at theta0, the Hessian in u is singular or the gradient is not finite. Check that every "
        "effect has a proper prior, and that no scale starts at zero"
    )

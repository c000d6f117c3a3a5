"""`minimize` against published optima, closed forms and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sparse_hess_jax as shj
from benchmarks import constrained
from benchmarks.constrained import Problem
from benchmarks.minimize import oscillator
from benchmarks.nonlinear_program import minimized
from tests.helpers import assert_close, compilations, point
from tests.optimize.constrained_problems import HS71_SOLUTION, hs71, solved


def test_a_published_optimum_with_the_signs_of_its_multipliers():
    result = solved(hs71())
    assert_close(result.x, HS71_SOLUTION, 1e-7)
    assert_close(result.value, hs71().value, 1e-8)
    assert result.multipliers["product"] < 0 and result.bound_multipliers[0] < 0
    assert len(result.trace.value) == result.steps and result.trace.value[-1] == result.value


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "units",
    [
        (1e-12, 1, 1),
        (1e12, 1, 1),
        (1, 1e-10, 1),
        (1, 1e10, 1),
        (1, 1, 1e6),
        (1, 1, 1e-6),
        (1e-8, 1, 1e-6),
    ],
)
def test_units_far_from_one(units):
    result = minimized(hs71(*map(float, units)))
    assert result.converged, result.message
    assert_close(result.x / units[2], HS71_SOLUTION, 1e-5)


@pytest.mark.many_cases
@pytest.mark.parametrize("name", ["steering", "rocket", "chain"])
def test_control_problems_with_dense_rows_and_columns(name):
    problem = constrained.PROBLEMS[name]()
    result = solved(problem)
    assert abs(result.value / problem.value - 1) < 1e-4 and result.steps < 100


@pytest.mark.shared
@pytest.mark.parametrize("name", [name for name in constrained.PROBLEMS if "case" in name])
def test_power_flows(name):
    problem = constrained.PROBLEMS[name]()
    result = solved(problem)
    # Ipopt takes at most 82 steps.
    assert abs(result.value / problem.value - 1) < 1e-4 and result.steps <= 85


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**31))
@example(2000)
@example(2211)
def test_any_linear_program_ends_as_highs_says(seed):
    """Rows and variables are free, fixed, or limited on one side or both. Some rows repeat."""
    rng = np.random.default_rng(seed)
    cost, matrix = rng.normal(size=6), rng.normal(size=(5, 6))[rng.integers(5, size=5)]
    centre = rng.normal(size=6)

    def around(middle):
        below, above = rng.choice([0, 1, 2, np.inf], (2, middle.size))
        return middle - below, middle + above

    bounds, limits = around(centre), around(matrix @ centre + rng.choice([0, 0, 0, 3], 5))
    rows = scipy.optimize.LinearConstraint(matrix, *limits)
    expected = scipy.optimize.milp(
        cost, constraints=rows, bounds=bounds, options={"presolve": False}
    )
    problem = Problem(
        lambda x, cost, _: cost @ x,
        np.zeros(6),
        (cost, matrix),
        bounds,
        lambda x, _, a: a @ x,
        limits,
        0,
    )
    if expected.success:
        assert abs(solved(problem).value - expected.fun) < 1e-6
    else:
        assert minimized(problem).message.split(":")[0] in expected.message.lower()


def test_without_constraints():
    target = point(6)
    result = shj.minimize(lambda x: jnp.sum((x - target) ** 2), np.full(6, 9.0), bounds=(0, None))
    assert result.converged and result.multipliers is None and result.violation == 0
    assert_close(result.x, np.maximum(target, 0), 1e-7)
    assert_close(result.bound_multipliers, 2 * np.minimum(target, 0), 1e-7)


def test_redundant_equations_and_a_constraint_without_limits():
    def c(x):
        return x.sum() * jnp.array([1, 2, 1]), jnp.sin(x.sum()), jnp.log(-1 - x[0] ** 2)

    sums = np.array([1.0, 2, 1])
    limits = (sums, np.sin(1), None), (sums, np.sin(1), None)
    result = shj.minimize(lambda x: jnp.sum(x**2), point(4) / 9, constraints=c, limits=limits)
    assert result.converged and result.multipliers[2] == 0
    assert_close(result.x, np.full(4, 0.25), 1e-8)


def test_no_function_is_evaluated_outside_the_bounds():
    """The slope is infinite at the fixed variable, and the start lies where `f` is NaN."""
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.min(x)), x)
        return jnp.sum(x[1:] * jnp.log(x[1:])) + jnp.sqrt(x[0])

    options = {"constraints": jnp.sum, "limits": (1, 1), "bounds": (0, np.array([0, 9, 9, 9, 9]))}
    result = shj.minimize(
        f, -np.arange(5.0), callback=lambda step: step.step > 1 or seen.clear(), **options
    )
    assert result.converged and min(seen) == 0
    assert_close(result.x, [0, 0.25, 0.25, 0.25, 0.25], 1e-8)


def test_an_infeasible_problem_names_its_worst_constraint():
    def c(x):
        return {"ring": jnp.sum(x**2), "walls": [jnp.stack([x, 0.1 * x])]}

    least = {"ring": None, "walls": [np.array([[-9, -9], [-9, 0.7]])]}
    result = shj.minimize(
        jnp.sum, np.zeros(2), constraints=c, limits=(least, {"ring": 1, "walls": [None]})
    )
    assert result.status == 4 and not result.converged
    assert result.message.startswith("infeasible: constraints['walls'][0][1, 1] misses its limits")
    assert abs(result.violation - 0.6) < 0.01


@pytest.mark.parametrize(
    ("g", "bounds"), [(jnp.copy, None), (jnp.copy, (0, None)), (jnp.exp, None)]
)
def test_an_unbounded_problem_says_so(g, bounds):
    result = shj.minimize(lambda x: -g(x).sum(), np.ones(3), constraints=jnp.diff, bounds=bounds)
    assert result.status == 5 and result.message == "unbounded"


def test_a_falling_direction_does_not_make_an_infeasible_problem_unbounded():
    def c(x):
        return jnp.stack([x[0] - x[1], x[1] - x[0]])

    assert shj.minimize(jnp.sum, np.zeros(2), constraints=c, limits=(1, None)).status == 4


@pytest.mark.parametrize(("dtype", "far"), [(np.float32, 1e10), (np.float64, 1e21)])
def test_a_far_minimum_is_not_unbounded(dtype, far):
    def f(x):
        return jnp.sum((x / far - 1) ** 4 + (x / far - 1) ** 2)

    result = shj.minimize(f, np.zeros(2, dtype), constraints=jnp.diff)
    assert result.converged, result.message
    assert_close(result.x / far, np.ones(2), 1e-3)


def test_a_step_limit_a_callback_and_a_progress_bar(capsys):
    seen = []
    result = minimized(hs71(), max_steps=3, callback=seen.append, progress=True)
    assert result.message == "step limit" and [int(step.step) for step in seen] == [1, 2, 3]
    assert_close(seen[-1].x, result.x)
    assert "3/3" in capsys.readouterr().err
    assert minimized(hs71(), max_steps=0).steps == 0


def test_a_warm_start_saves_steps():
    first = solved(oscillator(jnp.array([1.0, 0.5])))
    assert solved(oscillator(jnp.array([1.0, 0.5])), start=first).steps <= 1
    problem = oscillator(jnp.array([1.02, 0.45]))
    cold, warm = solved(problem), solved(problem, start=first)
    assert warm.steps <= cold.steps / 2
    assert_close(warm.x["push"], cold.x["push"], 1e-5)
    lost = first._replace(x=jax.tree.map(lambda a: a * np.nan, first.x))
    assert solved(problem, start=lost).steps == cold.steps


def test_other_data_limits_and_tolerances_prepare_and_compile_nothing():
    minimized(hs71())
    with compilations("_run") as compiled:
        assert_close(minimized(hs71(2.0, 3.0), tol=1e-9).value, 2 * hs71().value, 1e-8)
    assert not compiled


@pytest.mark.slow
def test_each_member_of_a_batch_ends_in_its_own_way():
    def solve(least):
        limits = (least, None), (3, 1)
        return shj.minimize(
            jnp.sum, jnp.zeros(2), constraints=lambda x: (x[0], x @ x), limits=limits
        )

    leasts = jnp.array([-np.inf, 0.6, 2, np.nan, 4])
    batch = jax.jit(jax.vmap(solve))(leasts)
    assert batch.status.tolist() == [0, 0, 4, 3, 3]
    assert_close(batch.x[:2], [[-(0.5**0.5)] * 2, [0.6, -0.8]], 1e-7)
    assert batch.steps[:2].tolist() == [solve(least).steps for least in leasts[:2]]


@pytest.mark.slow
def test_float32_under_strict_modes():
    expected = minimized(oscillator(jnp.array([1.0, 0.5])))
    with jax.enable_x64(False):
        control = minimized(oscillator(jnp.array([1.0, 0.5])))
        with (
            jax.debug_nans(True),
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
        ):
            small = jax.jit(lambda: minimized(hs71()))()
    assert small.converged and control.converged and small.x.dtype == np.float32
    assert_close(small.x, HS71_SOLUTION, 1e-4)
    assert_close(control.x["state"], expected.x["state"], 1e-3)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        (
            {"limits": ({"product": 2, "square": 0}, 1)},
            ValueError,
            r"constraints\['product'\] they",
        ),
        ({"limits": (np.zeros(2), 1)}, ValueError, "pytree like constraints"),
        ({"limits": 0}, TypeError, "one pair"),
        ({"limits": None}, TypeError, "pair"),
        ({"bounds": (2, 1)}, ValueError, "no value"),
        ({"constraints": None}, ValueError, "no constraints"),
        ({"constraints": [jnp.sum]}, TypeError, "one function"),
        ({"constraints": lambda x, *_: x <= 1}, TypeError, "itself"),
        ({"start": np.ones(4)}, TypeError, "earlier result"),
        ({"start": shj.MinimizeResult(*[np.ones(4)] * 10)}, ValueError, "start.multipliers"),
        ({"tol": 0}, ValueError, "positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(options, kind, words):
    with pytest.raises(kind, match=words):
        minimized(hs71(), **options)

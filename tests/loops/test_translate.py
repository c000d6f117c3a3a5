"""A compiled loop must do what Python does with the same function."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from llvmlite import binding as llvm

from sparse_hess_jax._linalg.cholesky.substitution import substitute
from sparse_hess_jax._loops import machine_code
from sparse_hess_jax._loops.code import Code
from sparse_hess_jax._loops.host_loop import host_loop
from sparse_hess_jax._loops.marks import compilable
from sparse_hess_jax._loops.translate import Module
from sparse_hess_jax._loops.values import Unsupported, constant
from sparse_hess_jax._native.raw import numbers

SMALL = st.integers(-(2**20), 2**20) | st.integers(-3, 3)
FLOATS = st.floats(-1e100, 1e100) | st.sampled_from([math.nan, math.inf, -math.inf, -0.0])
PACK = np.dtype((np.float64, 4))
RECORD = np.dtype([("flag", bool), ("count", np.int32), ("weight", np.float32)])


def assert_as_in_python(loop, *arguments):
    copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
    np.testing.assert_equal((loop(*arguments), arguments), (loop.__wrapped__(*copies), copies))


@host_loop
def divisions(a, b):
    quotient, rest = divmod(a, b)
    return a // b, a % b, a // 8, a % 8, a // -3, quotient, rest, a / b


@host_loop
def bits(a, b):
    return a & b, a | b, a ^ b, ~a, a >> (b & 7), a << (b & 7), -(a**2), abs(a)


@host_loop
def logic(a, b):
    is_both = (a > 0) & (b > 0)
    return a and b, a or b, not a, -2 < a <= b < 3, is_both + is_both, 1 if a else 0.5, +b


@given(SMALL, SMALL)
def test_integers_and_booleans(a, b):
    assert_as_in_python(divisions, a, b or 1)
    assert_as_in_python(bits, a, b)
    assert_as_in_python(logic, a, b)


@host_loop
def reals(a, b):
    return a * b - a, min(a, b), max(a, b, 1), -abs(a), a != b, a >= b, np.isnan(a), not a


@host_loop
def functions(a, n):
    return math.sqrt(a), int(-a), float(n), np.copysign(a, n), math.log(a), n**0.5


@given(FLOATS, FLOATS)
def test_floats_with_infinities_and_nan(a, b):
    assert_as_in_python(reals, a, b)


def test_functions_of_floats():
    np.testing.assert_allclose(functions(7.5, 3), functions.__wrapped__(7.5, 3), rtol=1e-15)


def test_integers_wrap_and_a_division_by_zero_does_not_crash():
    assert bits(2**32, 0)[6] == 0 and divisions(5, 0)[-1] == math.inf


@compilable
def ordered(a, b):
    if a > b:
        return b, a
    return a, b


@host_loop
def statements(start, stop, step, table):
    total = count = 0

    def visit(k):
        table[k % 2, -1 - k % 3] += total

    for k in range(start, stop, step):
        if k % 5 == 0:
            continue
        elif k == 13:
            break
        visit(k)
        total, k = total + k, 1000
    while True:
        count += 1
        if count >= table.size + len(table[0]) + table.shape[0]:
            break
    for entry in table[1]:
        total -= entry
    return total, count, *ordered(*ordered(stop, start))


@given(st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([-3, -1, 1, 2]))
def test_loops_helpers_and_tuples(start, stop, step):
    assert_as_in_python(statements, start, stop, step, np.arange(6).reshape(2, 3))


@host_loop
def copy(source, target):
    for k in range(source.size):
        target[k] = source[k]


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "?", "f4"])
def test_each_dtype_is_widened_and_narrowed(dtype):
    source = np.array([-100, 0, 1, 100]).astype(dtype)
    wide, back = np.empty(4), np.empty(4, dtype)
    copy(source, wide)
    copy(source, back)
    np.testing.assert_array_equal([wide, back], [source, source])


def test_arrays_with_gaps_are_read_and_written():
    target = np.zeros((3, 2))
    copy(np.arange(6.0)[::-2], target[:, 1])
    assert target.tolist() == [[0, 5], [0, 3], [0, 1]]


def test_threads_may_compile_the_same_loop_at_once():
    source, targets = np.arange(3, dtype="u2"), np.zeros((4, 3), "i2")
    with ThreadPoolExecutor(len(targets)) as pool:
        list(pool.map(copy, [source] * len(targets), targets))
    assert (targets == source).all()


@host_loop
def tally(records):
    for record in records:
        record.count += record.flag
        record.weight, record.flag = record.weight / 2, record.count


def test_records():
    assert_as_in_python(tally, np.rec.array([(True, -1, 3), (False, 4, 1)], RECORD))


@host_loop
def loses_the_fraction(x):
    total = 0
    total += x
    return total


@host_loop
def allocates(x):
    return np.zeros(3)[0]


@host_loop
def slices(x):
    return (x, x)[1:]


@pytest.mark.parametrize(
    ("loop", "cause"),
    [(loses_the_fraction, "does not fit"), (allocates, "not marked"), (slices, "not known")],
)
def test_what_is_not_understood_is_refused_with_its_line(loop, cause):
    with pytest.raises(Unsupported, match=f"(?s){cause}.*In {loop.__name__}, on line"):
        loop(0.5)


def test_a_missing_function_of_the_c_library_is_an_error_and_no_abort(monkeypatch):
    monkeypatch.setattr(machine_code, "C_FUNCTIONS", ("no_such_function",))
    with pytest.raises(OSError, match="no_such_function"):
        machine_code.MachineCode()


@pytest.mark.many_cases
@pytest.mark.parametrize(
    "triple", ["aarch64-unknown-linux-gnu", "arm64-apple-darwin", "x86_64-pc-windows-msvc"]
)
def test_raw_code_compiles_for_other_platforms(triple, monkeypatch):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip("This build of LLVM lacks the target.")
    module = Module()
    module.call(Code(module.declarations), substitute, [constant(0)] * 4)
    monkeypatch.setattr(machine_code.system, "processor", lambda: (triple, "", ""))
    text = module.text.replace("internal {i64} @substitute", "{i64} @substitute")
    assert b"substitute" in machine_code.object_code(text, optimizes=True, vectorizes=True)


@compilable
def on_packs(packs):
    a, b = packs[0], packs[1]
    packs[2] = np.where((a < b) | (b == 0), np.sqrt(abs(a)) * 2 - b, -np.copysign(1.5, a) / 3)
    return np.any(a > 2)


@host_loop
def by_lanes(address):
    return on_packs(numbers(address, PACK))


@given(st.lists(FLOATS, min_size=8, max_size=8))
def test_packs_work_lane_by_lane(values):
    actual, expected = (np.reshape(values + 4 * [0.0], (3, 4)) for _ in range(2))
    with np.errstate(all="ignore"):
        assert by_lanes(actual.ctypes.data) == on_packs(expected)
    np.testing.assert_equal(actual, expected)

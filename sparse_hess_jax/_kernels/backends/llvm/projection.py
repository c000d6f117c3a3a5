"""Raw code that makes the Hessians of a pack of terms positive semidefinite, one in each SIMD lane.

A matrix is its lower triangle, row by row. A Cholesky factorization first tells whether anything is
to be done. If so, Householder reflections make the matrix tridiagonal, and the QL method finds its
eigenvalues (Parlett 1998, chapters 7 and 8). The rotations are stored, and not multiplied together,
since only the few eigenvectors of negative eigenvalues are needed.
"""

from functools import cache

import numpy as np

from ...._loops.host_loop import entry_point
from ...._loops.machine_code import registered
from ...._loops.marks import compilable, fusing, inlined
from ...._loops.system import vector_bytes
from ...._native.raw import WORD_BYTES, Pack, Packs, filled_pack, numbers

# Each rotation waits for the last one's square root, so a pack is two SIMD vectors, which overlap.
LANES = 2 * vector_bytes() // WORD_BYTES
_PACK = np.dtype((np.float64, LANES))
_PACK_BYTES = _PACK.itemsize
# The matrix is scaled so that its largest entry is 1. A coupling below the first number is then
# rounding. It is replaced by the second, which is as good as zero but defines every rotation.
_DECOUPLED, _TINY = 2.0**-51, 2.0**-200
_SMALLEST_NORMAL = float(np.finfo(np.float64).tiny)
# An eigenvalue takes about two sweeps. There is room for this many on average, and this many more.
_SWEEPS_EACH, _SPARE_SWEEPS = 8, 30
# The vectors in the workspace, between the copy of the matrix and the rotations.
_VECTORS = 5


@cache
def symbol() -> str:
    """Returns the name under which a kernel calls `project`."""
    return registered("project", entry_point(project).address)


@inlined
def _triangle(size: int) -> int:
    return size * (size + 1) // 2


@inlined
def _most_rotations(size: int) -> int:
    return _SWEEPS_EACH * _triangle(size - 1) + _SPARE_SWEEPS * size


def workspace_packs(size: int) -> int:
    return _triangle(size) + _VECTORS * size + 2 * _most_rotations(size)


@inlined
def _packs(address: int, first: int) -> Packs:
    return numbers(address + _PACK_BYTES * first, _PACK)


@compilable
def project(address: int, size: int, workspace: int) -> int:
    """Subtracts `strength * λ v vᵀ` for each negative eigenvalue λ, with its unit eigenvector v.

    Two packs follow the matrix at `address`: the strength, and the share of the largest entry up to
    which an eigenvalue counts as zero. If the eigenvalues are not found, the diagonal becomes NaN.
    """
    matrix, copy, count = _packs(address, 0), _packs(workspace, 0), _triangle(size)
    strength, tolerance = matrix[count], matrix[count + 1]
    largest = abs(matrix[0])
    for k in range(count):
        largest = max(largest, abs(matrix[k]))
    scale = 1 / max(largest, _SMALLEST_NORMAL)
    diagonal, couplings = _packs(workspace, count), _packs(workspace, count + size)
    if not np.any(strength > 0):
        return 0
    if not _has_negative_pivot(address, size, scale, tolerance, workspace, diagonal):
        return 0

    factors, vector = _packs(workspace, count + 2 * size), _packs(workspace, count + 3 * size)
    sweeps = numbers(workspace + _PACK_BYTES * (count + 4 * size), np.int64)
    rotations = _packs(workspace, count + _VECTORS * size)
    for k in range(count):
        copy[k] = scale * matrix[k]
    _tridiagonalize(workspace, size, diagonal, couplings, factors, vector)
    used = _diagonalize(size, diagonal, couplings, rotations, sweeps)
    if used < 0:
        for k in range(size):
            matrix[_triangle(k + 1) - 1] = np.nan
        return 0
    eigenvalue = _take_negative(size, diagonal, tolerance, vector)
    while np.any(eigenvalue < 0):
        _rotate_back(size, vector, rotations, used, sweeps)
        _reflect_back(workspace, size, vector, factors)
        _add_outer_product(address, size, vector, -strength * eigenvalue * largest)
        eigenvalue = _take_negative(size, diagonal, tolerance, vector)
    return 0


@fusing
def _has_negative_pivot(
    address: int, size: int, scale: Pack, shift: Pack, workspace: int, inverses: Packs
) -> bool:
    """Returns whether `scale * matrix + shift * identity` is indefinite in any lane, by `LDLᵀ`."""
    for i in range(size):
        given, row = _packs(address, _triangle(i)), _packs(workspace, _triangle(i))
        pivot = scale * given[i] + shift
        for j in range(i):
            earlier, entry = _packs(workspace, _triangle(j)), scale * given[j]
            for k in range(j):
                entry -= row[k] * earlier[k]
            row[j] = entry
        for j in range(i):
            multiplier = row[j] * inverses[j]
            pivot -= row[j] * multiplier
            row[j] = multiplier
        if np.any(pivot <= 0):
            return True
        inverses[i] = 1 / pivot
    return False


@fusing
def _tridiagonalize(
    address: int, size: int, diagonal: Packs, couplings: Packs, factors: Packs, image: Packs
) -> None:
    """Reflects the matrix, from its last row upwards. `couplings[k]` joins the rows k and k + 1.

    Row k is left holding the vector u of its reflection `I - factors[k] * u uᵀ`.
    """
    for k in range(size - 1, 1, -1):
        u = _packs(address, _triangle(k))
        square = u[0] * u[0]
        for j in range(1, k):
            square += u[j] * u[j]
        norm = np.copysign(np.sqrt(square), u[k - 1])
        diagonal[k], couplings[k - 1] = u[k], -norm
        u[k - 1] += norm
        factors[k] = factor = np.where(square > _TINY * _TINY, 1 / (norm * u[k - 1]), 0.0)
        for i in range(k):
            row, own = _packs(address, _triangle(i)), u[i]
            total = row[i] * own
            for j in range(i):
                entry = row[j]
                total += entry * u[j]
                image[j] += entry * own
            image[i] = total
        along = image[0] * u[0]
        for i in range(1, k):
            along += image[i] * u[i]
        along *= factor / 2
        for i in range(k):
            row, own = _packs(address, _triangle(i)), u[i]
            image[i] = other = factor * (image[i] - along * own)
            for j in range(i + 1):
                row[j] = row[j] - own * image[j] - other * u[j]
    corner = _packs(address, 0)
    diagonal[0], couplings[0], diagonal[1] = corner[0], corner[1], corner[2]


@fusing
def _diagonalize(
    size: int, diagonal: Packs, couplings: Packs, rotations: Packs, sweeps: np.ndarray
) -> int:
    """Leaves the eigenvalues on the diagonal. Returns the number of rotations, or -1 on failure.

    Eigenvalue k takes `sweeps[k]` sweeps, each of which runs from the last row up to row k.
    """
    used = 0
    for first in range(size - 1):
        sweeps[first] = 0
        while np.any(abs(couplings[first]) > _DECOUPLED):
            if used + size > _most_rotations(size):
                return -1
            sweeps[first] += 1
            shift = _shift(size, diagonal, couplings, first)
            pivot = diagonal[size - 1] - shift
            cosine, sine = filled_pack(_PACK, 1.0), filled_pack(_PACK, 0.0)
            for i in range(size - 2, first - 1, -1):
                coupling, above = couplings[i], diagonal[i] - shift
                coupling = np.where(abs(coupling) <= _DECOUPLED, _TINY, coupling)
                square = pivot * pivot + coupling * coupling
                length, turned, kept = np.sqrt(square), cosine * coupling, cosine * pivot
                inverse = length * (1 / square)
                couplings[i + 1] = sine * length
                cosine, sine = pivot * inverse, coupling * inverse
                pivot = (pivot * above - coupling * turned) * inverse
                diagonal[i + 1] = kept + shift + sine * (cosine * turned + sine * above)
                rotations[2 * used], rotations[2 * used + 1] = cosine, sine
                used += 1
            couplings[first], diagonal[first] = sine * pivot, cosine * pivot + shift
    return used


@fusing
def _shift(size: int, diagonal: Packs, couplings: Packs, first: int) -> Pack:
    """Returns Wilkinson's shift. A lane that has its eigenvalue goes on to the next one."""
    second = min(first + 1, size - 2)
    is_open = abs(couplings[first]) > _DECOUPLED
    own = np.where(is_open, diagonal[first], diagonal[second])
    coupling = np.where(is_open, couplings[first], couplings[second])
    gap = (np.where(is_open, diagonal[first + 1], diagonal[second + 1]) - own) / 2
    root = np.sqrt(gap * gap + coupling * coupling)
    return own + gap - np.copysign(root, gap)


@fusing
def _take_negative(size: int, diagonal: Packs, tolerance: Pack, vector: Packs) -> Pack:
    """Removes and returns each lane's first negative eigenvalue, or 0. `vector` marks its row."""
    taken = filled_pack(_PACK, 0.0)
    for k in range(size):
        is_taken = (diagonal[k] < -tolerance) & (taken == 0)
        taken = np.where(is_taken, diagonal[k], taken)
        diagonal[k], vector[k] = np.where(is_taken, 0.0, diagonal[k]), np.where(is_taken, 1.0, 0.0)
    return taken


@fusing
def _rotate_back(size: int, vector: Packs, rotations: Packs, used: int, sweeps: np.ndarray) -> None:
    for first in range(size - 2, -1, -1):
        for _ in range(sweeps[first]):
            carried = vector[first]
            for i in range(first, size - 1):
                used -= 1
                cosine, sine, below = rotations[2 * used], rotations[2 * used + 1], vector[i + 1]
                vector[i] = cosine * carried + sine * below
                carried = cosine * below - sine * carried
            vector[size - 1] = carried


@fusing
def _reflect_back(address: int, size: int, vector: Packs, factors: Packs) -> None:
    for k in range(2, size):
        u = _packs(address, _triangle(k))
        along = u[0] * vector[0]
        for j in range(1, k):
            along += u[j] * vector[j]
        along *= factors[k]
        for j in range(k):
            vector[j] -= along * u[j]


@fusing
def _add_outer_product(address: int, size: int, vector: Packs, weight: Pack) -> None:
    for i in range(size):
        row, own = _packs(address, _triangle(i)), weight * vector[i]
        for j in range(i + 1):
            row[j] += own * vector[j]

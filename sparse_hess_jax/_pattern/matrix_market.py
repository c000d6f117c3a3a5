"""Reads the pattern of a Matrix Market file, in the many variants that other programs write.

SciPy parses the numbers. But SciPy accepts only one spelling, allocates whatever the header claims,
and skips what it does not understand at the end of a line. So the text is normalized and checked
first.
"""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

# SciPy loads `io` on first use, which saves time for users who read no file.
import scipy
import scipy.sparse as sp

from .._base.checks import check_choice
from .._base.limits import check_entries, check_variables
from .convert import boolean_matrix

_NUMBERS_PER_VALUE = {
    "pattern": 0,
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_NUMBER = rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?|nan?)"
# Matches a run of blank lines and comment lines.
_SKIPPED_LINES = re.compile(rb"\n(?:[ \t]*(?:%[^\n]*)?\n)+")


class _Header(NamedTuple):
    """The last three words of a file's first line, such as "coordinate real symmetric"."""

    storage: str
    field: str
    symmetry: str


def read(path: str | os.PathLike[str]) -> sp.csr_array:
    """Returns a boolean matrix of the file's entries, which may cover only one triangle."""
    raw = Path(path).expanduser().read_bytes()
    try:
        return _parse(_plain_text(raw))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Cannot read {os.fspath(path)} as Matrix Market. {error}") from None


def _plain_text(raw: bytes) -> bytes:
    """Returns the file as uncompressed, lower-case, ASCII-compatible text with Unix line ends."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(
                f"Its gzip data is truncated or damaged ({error}). Copy the file again."
            ) from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    elif b"\0" in raw[:2]:
        raw = raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a").strip().lower() + b"\n"


def _parse(text: bytes) -> sp.csr_array:
    banner, _, after_banner = _SKIPPED_LINES.sub(b"\n", text).partition(b"\n")
    header = _parse_banner(banner)
    size_line, _, body = after_banner.partition(b"\n")
    sizes = size_line.split()
    size_names = ["rows", "columns", "entries"][: 3 if header.storage == "coordinate" else 2]
    if len(sizes) != len(size_names) or not all(size.isdigit() for size in sizes):
        raise ValueError(
            f"The size line must give {', '.join(size_names)}, but it is {_quote(size_line)}. "
            "The file may be truncated."
        )
    n, columns, *entries = map(int, sizes)
    if n != columns:
        raise ValueError(f"The matrix is {n} by {columns}, but a Hessian pattern must be square.")
    check_variables(n)
    if entries:
        return _coordinates(header, n, entries[0], body)
    return _array(header, n, body)


def _parse_banner(banner: bytes) -> _Header:
    words = banner.decode("latin-1").split()
    if len(words) != 5 or words[0].lstrip("%") != "matrixmarket" or words[1] != "matrix":
        raise ValueError(
            "The first line must be a header like '%%MatrixMarket matrix coordinate real "
            f"symmetric', but it is {_quote(banner)}. Unpack any archive other than gzip."
        )
    header = _Header(*words[2:])
    check_choice("format", header.storage, ("coordinate", "array"))
    check_choice("field", header.field, _NUMBERS_PER_VALUE)
    check_choice("symmetry", header.symmetry, _SYMMETRIES)
    return header


def _coordinates(header: _Header, n: int, entries: int, body: bytes) -> sp.csr_array:
    """Returns the entries that a `body` in coordinate format lists, whatever their values."""
    check_entries(entries)
    _check_lines(body, entries, 2, _NUMBERS_PER_VALUE[header.field])
    # Values and symmetry cannot change the pattern, so SciPy is told to read neither.
    preamble = f"%%MatrixMarket matrix coordinate pattern general\n{n} {n} {entries}\n"
    try:
        coo = scipy.io.mmread(io.BytesIO(preamble.encode() + body), spmatrix=False)
    except (ValueError, OverflowError):
        for line in io.BytesIO(body):
            if not all(1 <= int(index) <= n for index in line.split()[:2]):
                raise ValueError(
                    f"The entry {_quote(line)} has an index out of range: indices run from 1 "
                    f"to {n}. Correct the entry or the size line."
                ) from None
        raise
    return boolean_matrix(coo.row, coo.col, (n, n))


def _array(header: _Header, n: int, body: bytes) -> sp.csr_array:
    """Returns the nonzero entries of a `body` in the dense array format."""
    if header.field == "pattern":
        raise ValueError("The array format needs values, but the header says 'pattern'.")
    triangle = n * (n - 1) // 2
    entries = {"general": n * n, "skew-symmetric": triangle}.get(header.symmetry, triangle + n)
    check_entries(entries)
    _check_lines(body, entries, 0, _NUMBERS_PER_VALUE[header.field])
    field = "complex" if header.field == "complex" else "real"
    preamble = f"%%MatrixMarket matrix array {field} {header.symmetry}\n{n} {n}\n"
    # Fortran writes exponents with D, R writes NA, and SciPy takes no leading plus.
    body = re.sub(rb"na\b", b"nan", body.replace(b"d", b"e").replace(b"+", b""))
    rows, cols = np.nonzero(scipy.io.mmread(io.BytesIO(preamble.encode() + body), spmatrix=False))
    return boolean_matrix(rows, cols, (n, n))


def _check_lines(body: bytes, entries: int, indices: int, values: int) -> None:
    """Checks that `body` has `entries` lines, each with `indices` indices and `values` numbers."""
    num_lines = body.count(b"\n")
    if num_lines != entries:
        cause = "The file is truncated" if num_lines < entries else "The file has too many lines"
        raise ValueError(
            f"{cause}: its size line promises {entries:,} entries, but {num_lines:,} follow. "
            "Copy the file again, or correct the size line."
        )
    line = rb"[ \t]+".join([rb"\d+"] * indices + [_NUMBER] * values)
    bad_line = re.search(rb"^(?![ \t]*" + line + rb"[ \t]*$).+", body, re.MULTILINE)
    if bad_line:
        raise ValueError(
            f"Each entry needs {indices} whole-number indices and {values} value(s), but one "
            f"is {_quote(bad_line.group())}. The file is truncated, or the header's field is wrong."
        )


def _quote(line: bytes) -> str:
    return repr(line.strip()[:60].decode("latin-1"))

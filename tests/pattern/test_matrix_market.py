import gzip

import numpy as np
import pytest
import scipy.io

from sparse_hess_jax import Pattern
from tests.helpers import random_pattern

EXPECTED = Pattern.from_coords([1, 3], [0, 1], 4)
PLAIN = "%%MatrixMarket matrix coordinate real symmetric\n% Moré\n4 4 2\n2 1 1.5\n4 2 -2e3\n"


def text(header, *lines):
    return "\n".join([f"%%MatrixMarket matrix {header}", *map(str, lines)]).encode()


SPELLINGS = {
    "plain": PLAIN.encode(),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16-be without a mark": PLAIN.encode("utf-16-be"),
    "gzipped utf-16": gzip.compress(PLAIN.encode("utf-16")),
    "latin-1": PLAIN.encode("latin-1"),
    "upper case": PLAIN.upper().encode(),
    "lower case": PLAIN.lower().encode(),
    "blank lines and tabs": ("\n" + PLAIN).replace("\n", " \n\n\t").replace(" ", "\t").encode(),
    "no last newline": PLAIN.strip().encode(),
    "integer": text("coordinate integer general", "4 4 2", "1 2 7", "4 2 -1"),
    "complex": text("coordinate complex hermitian", "4 4 2", "2 1 1 2", "4 2 0 1"),
    "pattern": text("coordinate pattern symmetric", "4 4 2", "2 1", "% note", "4 2"),
    "skew": text("coordinate real skew-symmetric", "4 4 2", "2 1 1", "4 2 1.0D+00"),
    "zeros, repeats": text("coordinate real general", "4 4 3", "2 1 0", "4 2 1", "4 2 -1"),
    "array": text("array real general", "4 4", 0, 1, 0, 0, 0, 0, 0, "+2D0", *[0] * 8),
    "symmetric array": text("array integer symmetric", "4 4", 0, 1, 0, 0, 0, 0, 2, 0, 0, 0),
    "skew array": text("array real skew-symmetric", "4 4", 1, 0, 0, 0, 2, 0),
    "complex array": text("array complex skew-symmetric", "4 4", "0 1", *["0 0"] * 3, "1 0", "0 0"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_one_pattern(name, tmp_path):
    (tmp_path / "m.mtx").write_bytes(SPELLINGS[name])
    assert Pattern.read(tmp_path / "m.mtx") == EXPECTED


def test_reads_what_scipy_writes(tmp_path):
    pattern = random_pattern(30, 0.2, 0)
    scipy.io.mmwrite(tmp_path / "m.mtx", pattern.to_scipy() * np.pi)
    assert Pattern.read(str(tmp_path / "m.mtx")) == pattern


def test_no_entries(tmp_path):
    (tmp_path / "m.mtx").write_bytes(text("coordinate real general", "3 3 0"))
    assert Pattern.read(tmp_path / "m.mtx") == Pattern.banded(3, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "first line"),
        (b"1,2\n3,4\n", "first line"),
        (PLAIN.encode()[:-9], "truncated.*promises 2 entries, but 1"),
        (PLAIN.encode()[:-6], "truncated"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "gzip.*truncated"),
        (PLAIN.encode() + b"3 1 1\n", "too many"),
        (text("coordinate real general"), "size line"),
        (text("coordinate real general", "4 3 1", "1 1 1"), "square"),
        (text("coordinate real general", "4 4 1", "5 1 1"), "'5 1 1'.*out of range"),
        (text("coordinate real general", "4 4 1", "1 0 1"), "out of range"),
        (text("coordinate pattern general", "4 4 1", f"1 {10**30}"), "out of range"),
        (text("coordinate real general", "4 4 1", "1 2.5 1"), "whole-number"),
        (text("coordinate quaternion general", "4 4 0"), "Unknown field"),
        (text("array real general", "2 2", 1, 2, 3), "truncated"),
        (text("array real general", "40000 40000", 1), "truncated"),
        (text("coordinate real general", "9 9 2000000000", "1 1 1"), "truncated"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(content, message, tmp_path):
    (tmp_path / "m.mtx").write_bytes(content)
    with pytest.raises(ValueError, match=f"m.mtx.*{message}"):
        Pattern.read(tmp_path / "m.mtx")


@pytest.mark.parametrize(
    ("storage", "body"), [("coordinate", "2 2 1\n2 1 7\n"), ("array", "2 2\n0\n7\n0\n0\n")]
)
def test_unsigned_integers(storage, body, tmp_path):
    path = tmp_path / "counts.mtx"
    path.write_text(f"%%MatrixMarket matrix {storage} unsigned-integer general\n{body}")
    assert Pattern.read(path).nnz == 4

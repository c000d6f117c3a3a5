import numpy as np
import pytest

from sparse_hess_jax import Coloring, Pattern, color
from tests.helpers import KINDS, ROOT, random_pattern

VERSION_1 = ROOT / "tests" / "fixtures" / "coloring_v1.npz"


def rewritten(path, **changes):
    with np.load(VERSION_1) as archive:
        np.savez(path, **(dict(archive) | changes))
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip_at_exactly_the_given_path(kind, tmp_path):
    saved = color(random_pattern(30, 0.1, 0), kind)
    saved.save(str(tmp_path / "colors"))
    loaded = Coloring.load(tmp_path / "colors")
    assert (loaded.kind, loaded.pattern, repr(loaded)) == (kind, saved.pattern, repr(saved))
    np.testing.assert_array_equal(loaded.colors, saved.colors)
    assert [path.name for path in tmp_path.iterdir()] == ["colors"]


def test_version_1_still_opens():
    coloring = Coloring.load(VERSION_1)
    assert (coloring.kind, coloring.pattern) == ("acyclic", Pattern.banded(7, 2))
    assert coloring.colors.tolist() == [0, 1, 2, 0, 1, 2, 0]


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    path = tmp_path / "c.npz"
    path.write_bytes(VERSION_1.read_bytes())
    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="no space"):
        color(Pattern.banded(3, 1)).save(path)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


def test_every_truncation_is_refused(tmp_path):
    whole = VERSION_1.read_bytes()
    for length in range(0, len(whole), 13):
        (tmp_path / "c.npz").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            Coloring.load(tmp_path / "c.npz")


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    whole = VERSION_1.read_bytes()
    for place in range(0, len(whole), 3):
        (tmp_path / "c.npz").write_bytes(whole[:place] + b"\xf7" + whole[place + 1 :])
        try:
            loaded = Coloring.load(tmp_path / "c.npz")
        except ValueError as error:
            assert "c.npz" in str(error)
        else:
            assert loaded.colors.tolist() == [0, 1, 2, 0, 1, 2, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "version 2, newer.*Upgrade"),
        ({"format": "other"}, "not a coloring file"),
        ({"colors": np.zeros(7, int)}, "invalid coloring.*variables 0 and 1"),
        ({"colors": np.array([None] * 7)}, "damaged"),
        ({"indices": np.full(29, 99)}, "damaged"),
        ({"kind": "plaid"}, "Unknown coloring"),
    ],
)
def test_other_files_are_refused(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Coloring.load(rewritten(tmp_path / "c.npz", **changes))


def test_a_file_that_is_no_archive(tmp_path):
    np.save(tmp_path / "c.npy", np.arange(3))
    with pytest.raises(ValueError, match="not a coloring file"):
        Coloring.load(tmp_path / "c.npy")

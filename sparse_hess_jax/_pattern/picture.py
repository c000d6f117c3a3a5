"""Coarse pictures of a structure, made without a dense copy."""

import numpy as np

# Eight lines of text, so that a repr stays short.
_TEXT_CELLS = 16


def raster(indptr: np.ndarray, indices: np.ndarray, side: int, shade: np.ndarray) -> np.ndarray:
    """A square image: each cell has the `shade` of a column with an entry there, or -1."""
    n = indptr.size - 1
    image = np.full((side, side), -1, np.int32)
    first_rows = -(-np.arange(side + 1) * n // side)
    for cell in range(side):
        cols = indices[indptr[first_rows[cell]] : indptr[first_rows[cell + 1]]]
        image[cell, cols.astype(np.int64) * side // n] = shade[cols]
    return image


def text_picture(indptr: np.ndarray, indices: np.ndarray) -> str:
    n = indptr.size - 1
    side = min(n, _TEXT_CELLS)
    filled = raster(indptr, indices, side, np.zeros(n, np.int8)) >= 0
    # A character is twice as tall as wide, so it shows two cells of one column.
    filled = np.pad(filled, ((0, side % 2), (0, 0)))
    lines = ("".join(" ▀▄█"[code] for code in row) for row in filled[::2] + 2 * filled[1::2])
    return "\n".join(f"│{line}│" for line in lines)

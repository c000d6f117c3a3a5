"""Draws coarse pictures of a sparsity pattern, without making a dense copy."""

import numpy as np

# The most cells along a side of a text picture. They make eight lines, so a repr stays short.
_TEXT_CELLS = 16


def raster(indptr: np.ndarray, indices: np.ndarray, side: int, shade: np.ndarray) -> np.ndarray:
    """Returns a `side` by `side` image of a square CSR pattern.

    `shade` has one value for each column. A cell takes the shade of one column that has an entry in
    the cell, or -1 if the cell is empty.
    """
    n = indptr.size - 1
    image = np.full((side, side), -1, np.int32)
    first_rows = -(-np.arange(side + 1) * n // side)
    for cell in range(side):
        cols = indices[indptr[first_rows[cell]] : indptr[first_rows[cell + 1]]]
        image[cell, cols.astype(np.int64) * side // n] = shade[cols]
    return image


def text_picture(indptr: np.ndarray, indices: np.ndarray) -> str:
    """Returns a small picture of a square CSR pattern, in Unicode block characters."""
    n = indptr.size - 1
    side = min(n, _TEXT_CELLS)
    filled = raster(indptr, indices, side, np.zeros(n, np.int8)) >= 0
    # A character is twice as tall as wide, so it shows two cells of one column.
    filled = np.pad(filled, ((0, side % 2), (0, 0)))
    lines = ("".join(" ▀▄█"[code] for code in row) for row in filled[::2] + 2 * filled[1::2])
    return "\n".join(f"│{line}│" for line in lines)

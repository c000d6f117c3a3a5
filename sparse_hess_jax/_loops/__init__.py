"""Compiles the package's own loops, written in a small part of Python, to machine code.

A general compiler such as Numba takes most of a minute over these loops, which every new
installation would have to wait for. This one knows only what they need:

- Numbers are booleans, 64-bit integers that wrap on overflow, and float64. An array element of any
  other width is widened when it is read. There are also tuples, arrays, pointers and records.
- An array whose dtype is `(float64, width)` holds *packs*, which are SIMD vectors. Arithmetic on
  them works lane by lane, and a comparison gives a mask for `np.where` and `np.any`.
- A variable keeps the kind of its first value, so a sum of floats must start at `0.0`.
- The statements are assignments, `if`, `while`, `for` over a range or an array, `break`,
  `continue`, `return`, and `def` for a helper that reads the variables around it.
- Global names are constants. A loop may call the functions of `operators.LIBRARY`, and those that
  `marks.py` has marked.
- Nothing is allocated, so the caller passes workspaces. No index is checked.

Anything else is refused with an error that names the line.
"""

"""Matrices whose index arguments change from call to call, as lists of neighbours do.

An index is *dynamic* if it depends on one of the `dynamic_argnums`. The function is rewritten so
that each element which such an index reads is a variable of its own (`reads.py`), and each that it
adds is a result of its own (`sums.py`). That inner function has a fixed pattern, and takes the
usual routes. The rows and columns of its entries are then translated in each call (`route.py`).

So only XLA ever reads through a dynamic index, and machine code never does.
"""

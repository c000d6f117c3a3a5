"""Size limits. They keep every index inside int32, so 64-bit mode is never needed."""

# The most variables, and the most rows of a Jacobian.
MAX_VARIABLES = 2**28
# The most entries of a sparsity pattern.
MAX_ENTRIES = 2**31 - 1
# The most numbers in a compressed matrix, which holds one matrix-vector product (a probe) for each
# color.
MAX_COMPRESSED = 2**31 - 1


def check_variables(n: int) -> None:
    if n < 1:
        raise ValueError(f"A pattern needs at least one variable, but n is {n}.")
    if n > MAX_VARIABLES:
        raise ValueError(
            f"{n:,} variables is past the limit of {MAX_VARIABLES:,}. "
            "Check the size, or split the problem into independent pieces."
        )


def check_results(count: int) -> None:
    """Raises `ValueError` if a Jacobian would have too many rows."""
    if count > MAX_VARIABLES:
        raise ValueError(
            f"f returns {count:,} numbers, past the limit of {MAX_VARIABLES:,}. "
            "Check the size, or split the function into pieces."
        )


def check_entries(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"The pattern would hold at least {entries:,} entries, past the limit of "
            f"{MAX_ENTRIES:,}. Use Hessian-vector products for a matrix this full."
        )


def check_compressed(n: int, num_colors: int) -> None:
    """Raises `ValueError` if a compressed Hessian, of `n` by `num_colors`, would be too large."""
    if n * num_colors > MAX_COMPRESSED:
        raise ValueError(
            f"{n:,} variables times at least {num_colors:,} colors is past the limit of "
            f"{MAX_COMPRESSED:,}. Dense rows need coloring='star' or 'acyclic' with "
            "ordering='auto'; a large dense block needs Hessian-vector products instead."
        )


def check_probed(numbers: int) -> None:
    """Raises `ValueError` if a Jacobian's probes would give too many numbers in all."""
    if numbers > MAX_COMPRESSED:
        raise ValueError(
            f"The Jacobian's probes would give at least {numbers:,} numbers, past the limit of "
            f"{MAX_COMPRESSED:,}. Drop method=, so that dense rows and columns can be read from "
            "two sides; a large dense block needs Jacobian-vector products instead."
        )

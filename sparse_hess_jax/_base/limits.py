"""Size limits. They keep every index inside int32, so 64-bit mode is never needed."""

MAX_VARIABLES = 2**28
MAX_ENTRIES = 2**31 - 1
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
    """The same for the rows of a Jacobian."""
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
    if n * num_colors > MAX_COMPRESSED:
        raise ValueError(
            f"{n:,} variables times at least {num_colors:,} colors is past the limit of "
            f"{MAX_COMPRESSED:,}. Dense rows need coloring='star' or 'acyclic' with "
            "ordering='auto'; a large dense block needs Hessian-vector products instead."
        )


def check_probed(numbers: int) -> None:
    """The same for a Jacobian's probes."""
    if numbers > MAX_COMPRESSED:
        raise ValueError(
            f"The Jacobian's probes would give at least {numbers:,} numbers, past the limit of "
            f"{MAX_COMPRESSED:,}. Drop method=, so that dense rows and columns can be read from "
            "two sides; a large dense block needs Jacobian-vector products instead."
        )

"""Runs the benchmarks and prints their tables. `--write` also puts them in the docs."""

import argparse
import importlib
import os
import re
import sys

# Sections run in child processes, which share an accelerator with this one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from .measure import ROOT, isolated, machine, timed

# Each section is a module whose `TABLES` maps a marker in the docs to the function that fills it.
SECTIONS = (
    "evaluation",
    "floor",
    "engineering",
    "jacobians",
    "fallback",
    "native",
    "small",
    "first_answer",
    "beside_casadi",
    "colors",
    "scaling",
    "accuracy",
    "linear_algebra",
    "jax_cholesky",
    "kkt",
    "sparse_matrix",
    "solvers",
    "convex",
    "least_squares",
    "minimize",
    "laplace",
    "analyses",
    "cutest",
    "cutest_newton",
    "cutest_squares",
    "cutest_minimize",
    "cutest_routes",
    "cutest_constraints",
)


def write(marker: str, text: str) -> None:
    block = re.compile(rf"(<!-- bench: {marker} -->\n).*?(<!-- end -->)", re.DOTALL)
    pages = [page for page in (ROOT / "docs").glob("*.md") if block.search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise SystemExit(f"One page in docs/ must hold the marker {marker!r}; {len(pages)} do.")
    filled = block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", pages[0].read_text("utf-8"))
    pages[0].write_text(filled, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--write", action="store_true", help="replace the figures in docs/")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")

    def show(marker: str, text: str) -> None:
        print(f"\n## {marker}\n\n{text}", flush=True)
        if options.write:
            write(marker, text)

    show("machine", isolated(machine))
    for name in options.sections or SECTIONS:
        section = importlib.import_module(f"{__package__}.{name}")
        for marker, function in section.TABLES.items():
            text, seconds = timed(function)
            show(marker, text)
            print(f"({seconds:.0f} s)", file=sys.stderr)
        if options.write and hasattr(section, "chart"):
            section.chart()


if __name__ == "__main__":
    main()

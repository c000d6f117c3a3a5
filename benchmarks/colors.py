"""Color counts and coloring time beside ColPack and asdex."""

import csv

import sparse_hess_jax as shj

from .measure import SHARED, geometric_mean, table, timed
from .peers import asdex_coloring, colpack_seconds
from .workloads import SUITE

KINDS = ("star", "acyclic")


def real_matrices() -> str:
    if not SHARED.exists():
        return "Not measured: the reference matrices are not beside the checkout."
    with (SHARED / "peer_colors.csv").open() as file:
        peers = list(csv.DictReader(file))
    rows, slowest = [], 0.0
    for peer in peers:
        pattern = shj.Pattern.read(SHARED / "matrices" / f"{peer['matrix']}.mtx.gz")
        row = [peer["matrix"], int(peer["asdex_star"])]
        for kind in KINDS:
            long = shj.color(pattern, kind, effort=30)
            default, seconds = timed(shj.color, pattern, kind)
            slowest = max(slowest, seconds)
            row += [int(peer[f"colpack_{kind}_best"]), default.num_colors, long.num_colors]
        rows.append(row)
    means = [geometric_mean(r[k] / r[2 if k < 5 else 5] for r in rows) for k in range(1, 8)]
    header = ["matrix", "asdex star"]
    header += [f"{who} {kind}" for kind in KINDS for who in ("ColPack", "our", "`effort=30`")]
    rows.append(["ratio to ColPack", *(f"{mean:.3f}" for mean in means)])
    return f"{table(header, rows)}\n\nThe slowest default search took {slowest:.1f} s."


def suite() -> str:
    rows = []
    for name, build in SUITE.items():
        matrix = build().pattern
        pattern = shj.Pattern(matrix)
        row = [name, asdex_coloring(matrix)[0].num_colors]
        for kind in KINDS:
            shj.color(pattern, kind)
            found, seconds = timed(shj.color, pattern, kind)
            greedy = min(timed(shj.color, pattern, kind, effort=0)[1] for _ in range(3))
            peer = colpack_seconds(matrix, kind)
            if peer is not None and peer < 1:
                peer = min(peer, *(colpack_seconds(matrix, kind) for _ in range(2)))
            row += [f"{found.num_colors} ({found.lower_bound})", seconds]
            row += [1e3 * greedy, peer and 1e3 * peer]
        rows.append(row)
    columns = ("{} (bound)", "search, s", "`effort=0`, ms", "ColPack, ms")
    return table(["", "asdex star", *(c.format(kind) for kind in KINDS for c in columns)], rows)


TABLES = {"real matrices": real_matrices, "suite colors": suite}

"""Set the JSON of `smpca study simulation` beside the paper's tables: compare_with_paper.py RESULTS.json"""

import json
import sys
from itertools import product
from pathlib import Path

from common import print_heading, print_row

CELLS = list(product(("gaussian", "t", "mixture"), (0.5, 0.25, 0.125)))
# Mean SEE by (M, method, p), in the order of CELLS: MPCA and SMPCA at 1000 replications, the rest at 100.
PAPER = {
    (100, "mpca", None): (0.0329, 0.0935, 0.2281, 0.1761, 0.2980, 0.4396, 0.0832, 0.1848, 0.3408),
    (100, "smpca", None): (0.0335, 0.0946, 0.2288, 0.0337, 0.0974, 0.2368, 0.0326, 0.0935, 0.2356),
    (200, "mpca", None): (0.0138, 0.0456, 0.1482, 0.1413, 0.2618, 0.4048, 0.0403, 0.1088, 0.2526),
    (200, "smpca", None): (0.0139, 0.0461, 0.1494, 0.0149, 0.0494, 0.1568, 0.0149, 0.0475, 0.1522),
    (100, "rompca", None): (0.0390, 0.0948, 0.2277, 0.0416, 0.1170, 0.2708, 0.0470, 0.1283, 0.2807),
    (200, "rompca", None): (0.0180, 0.0520, 0.1493, 0.0176, 0.0580, 0.1771, 0.0245, 0.0713, 0.2040),
    (100, "tpca-lp", 0.5): (0.0837, 0.2015, 0.3561, 0.0969, 0.2237, 0.3784, 0.0866, 0.2228, 0.3520),
    (200, "tpca-lp", 0.5): (0.0503, 0.1478, 0.2836, 0.0547, 0.1658, 0.3100, 0.0524, 0.1440, 0.3040),
    (100, "tpca-lp", 1.0): (0.0590, 0.1546, 0.2980, 0.0934, 0.2233, 0.3435, 0.0701, 0.1811, 0.3303),
    (200, "tpca-lp", 1.0): (0.0286, 0.0896, 0.2306, 0.0498, 0.1421, 0.2819, 0.0422, 0.1137, 0.2606),
    (100, "tpca-lp", 1.5): (0.0312, 0.1032, 0.2362, 0.0987, 0.2139, 0.3742, 0.0508, 0.1542, 0.3081),
    (200, "tpca-lp", 1.5): (0.0145, 0.0568, 0.1731, 0.0674, 0.1605, 0.3196, 0.0272, 0.0844, 0.2340),
}


def main(path: str) -> None:
    results = json.loads(Path(path).read_bytes())["results"]
    ours = {(r["n_samples"], r["method"], r["p"], r["law"], r["f"]): r["see"] for r in results}
    print_heading("Method, M", *(f"{law}, {f}" for law, f in CELLS))
    gaps = []
    for (count, method, p), figures in PAPER.items():
        limit, cells = 0.10 if method in ("mpca", "smpca") else 0.25, []
        for cell, theirs in zip(CELLS, figures, strict=True):
            if (see := ours.get((count, method, p, *cell))) is None:
                cells.append("")
                continue
            gap = abs(see / theirs - 1)
            gaps.append((gap, gap <= limit))
            mark = "" if gap <= limit else "**"
            cells.append(f"{mark}{see:.3f}{mark} ({theirs:.3f})")
        if any(cells):
            print_row([f"{method}{f' {p:g}' if p else ''}, {count}", *cells])
    print(f"\n{sum(near for _, near in gaps)} of {len(gaps)} cells are near; the largest gap is {max(gaps)[0]:.0%}.")


if __name__ == "__main__":
    main(sys.argv[1])

"""Evaluations to close all but a millionth of the gap, for jaxcc and its peers, on one half of a set of fits.

jaxcc's count is the median over the seeds. A ratio is a peer's count over jaxcc's, so above 1 jaxcc wins. Its
geometric mean is over the problems that both solve. The peers' counts are saved in jaxcc-fits, under
XDG_CACHE_HOME or ~/.cache, and are not computed again.
"""

import argparse
import json

import numpy as np

from benchmarks.fits.counts import METHODS, needed
from benchmarks.fits.problems import HALVES, SETS, half_of
from benchmarks.scoreboard.scores import CACHE

PEERS = {"sparse": ("least_squares", "jac_sparsity")}  # DFO-LS is too slow for 1000 variables.
USUAL_PEERS = "least_squares", "DFO-LS"


def saved_count(peer, set_name, name, fit):
    file = CACHE.with_name("jaxcc-fits") / f"{set_name}-{name}-{peer}.json"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(needed(METHODS[peer], fit)))
    return json.loads(file.read_text())


def print_cells(*cells):
    print(
        "|",
        " | ".join(f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def summarise(names, ours, theirs):
    print(f"\njaxcc solves {np.isfinite(ours).sum()} of {len(ours)}.")
    for peer, counts in theirs.items():
        both = np.isfinite(ours) & np.isfinite(counts)
        ratios = counts[both] / ours[both]
        print(
            f"{peer} solves {np.isfinite(counts).sum()}. The ratio is {np.exp(np.log(ratios).mean()):.2f} on "
            f"{both.sum()}, and least on {names[both][ratios.argmin()]}, at {ratios.min():.2f}.",
            *(f"jaxcc misses {name}." for name in names[np.isfinite(counts) & ~both]),
        )


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.fits", description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    fits, peers = half_of(SETS[options.set](), options.half), PEERS.get(options.set, USUAL_PEERS)

    print_cells("Problem", "Variables", "jaxcc", *peers)
    print_cells(*["---"] * (3 + len(peers)))
    table = []
    for name, fit in fits.items():
        ours = np.median([needed(METHODS["jaxcc"], fit, seed) for seed in range(options.seeds)])
        table.append([ours, *(saved_count(peer, options.set, name, fit) for peer in peers)])
        print_cells(name, len(fit.x0), *table[-1])
    ours, *counts = np.array(table, float).T
    theirs = dict(zip(peers, counts, strict=True)) | {"The better on each": np.min(counts, axis=0)}
    summarise(np.array(list(fits)), ours, theirs)


if __name__ == "__main__":
    main()

"""Summarise what files.py saved, family by family, and draw a performance profile.

python benchmarks/summary.py results.jsonl [--profile profile.png]
"""

import argparse
import json
from statistics import geometric_mean, median

import numpy as np
from matplotlib import pyplot as plt

SOLVERS = {
    "nsipm": "nsipm-jax",
    "clarabel": "Clarabel",
    "ecos": "ECOS",
    "moreau": "Moreau",
    "piqp": "PIQP",
    "qoco": "QOCO",
    "sdpa": "SDPA",
    "qics": "QICS",
}
PEERS = list(SOLVERS)[1:]
GENERAL = PEERS[:3]  # the conic solvers for any problem
LARGE = 10_000


def seconds(result, name):
    return result[name]["seconds"] if name in result and result[name]["right"] else np.inf


def ratio(results, peers):
    pairs = [(seconds(r, "nsipm"), min(seconds(r, peer) for peer in peers)) for r in results]
    ratios = [ours / theirs for ours, theirs in pairs if np.isfinite([ours, theirs]).all()]
    return f"{geometric_mean(ratios):.2f} ({len(ratios)})" if ratios else ""


def row(family, results):
    def solved(name):
        right = [r[name] for r in results if seconds(r, name) < np.inf]
        return (
            f"{len(right)} ({sum(side['error'] <= 1e-6 for side in right)})"
            if any(name in r for r in results)
            else ""
        )

    large, small = ([r for r in results if (r["nnz"] >= LARGE) == side] for side in (True, False))
    set_ups = [r["compile"] for r in results]
    ratios = (
        ratio(large, ["clarabel"]),
        ratio(large, PEERS),
        ratio(small, GENERAL),
        ratio(small, PEERS),
    )
    return " | ".join(
        [
            "",
            family,
            str(len(results)),
            *map(solved, SOLVERS),
            *ratios,
            f"{1e3 * median(set_ups):.0f}, {1e3 * max(set_ups):.0f}",
            "",
        ]
    ).strip()


def profile(results, path):
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
    for ax, is_large in zip(axes, (True, False), strict=True):
        chosen = [r for r in results if (r["nnz"] >= LARGE) == is_large]
        times = np.array([[seconds(r, name) for name in SOLVERS] for r in chosen])
        factors = np.geomspace(1, 32, 200)
        for column, label in zip(times.T, SOLVERS.values(), strict=True):
            if np.isinf(column).all():
                continue
            within = np.isfinite(column) & (column <= factors[:, None] * times.min(axis=1))
            ax.semilogx(factors, within.mean(axis=1), label=label, base=2)
        size = f"{LARGE:,} nonzeros or more" if is_large else f"under {LARGE:,} nonzeros"
        ax.set(
            title=f"{len(chosen)} files, {size}",
            xlabel="time over the fastest solver's",
            ylim=(0, 1.02),
        )
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("share of files solved")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    plt.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results")
    parser.add_argument("--profile")
    args = parser.parse_args()
    with open(args.results) as file:
        results = list({r["file"]: r for r in map(json.loads, file)}.values())
    print(
        "| family | files | "
        + " | ".join(SOLVERS.values())
        + " | large, over Clarabel | large, over fastest "
        "| small, over Clarabel, ECOS or Moreau | small, over fastest | set-up, ms: median, most |"
    )
    print("|---" + "|--:" * (6 + len(SOLVERS)) + "|")
    for family in dict.fromkeys(r["file"].split("/")[0] for r in results):
        print(row(family, [r for r in results if r["file"].startswith(family + "/")]))
    print(row("all", results))
    for result in results:
        if not result["nsipm"]["right"] or result["nsipm"]["error"] > 1e-6:
            print(f"Not solved: {result['file']}, {result['nsipm']['status']}")
    if args.profile:
        profile(results, args.profile)


if __name__ == "__main__":
    main()

"""The paper's figures, from the mocks that paper_mocks.py measured:

    .venv/bin/python scripts/paper_figures.py

Writes them to docs/figures, and prints the figures that docs/paper.rst quotes.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from paper_mocks import SURVEYS, path_of

import beyondyamamoto as by
from beyondyamamoto.coefficients import series_weights

POLES = (2, 4)
STYLES = ("-", "--")
COLOURS = {"θ⁰": "C3", "θ²": "C2", "θ⁴": "C0", "exact − Yamamoto": "k", "exact − series": "C1"}


def gather(survey: str, statistic: str, los: str, order: Any) -> NDArray:
    """(mocks, terms, poles, bins).

    Like the paper's, the correlation function is not corrected for the window.
    """
    name = "power" if statistic == "power" else "windowed"
    rows = []
    for seed in range(SURVEYS[survey][0]):
        result: Any = by.load(path_of(survey, seed, statistic, los, order))
        table = result.poles if order == "exact" else result.terms
        rows.append(
            np.stack([np.atleast_2d(table[f"{name}_{ell}"].real.T) for ell in POLES], axis=1)
        )
    return np.array(rows)


def contributions(survey: str, statistic: str) -> tuple[dict[str, dict[str, NDArray]], NDArray]:
    """For each series, each mock's curves, and the scatter of Yamamoto's multipoles."""
    midpoint = gather(survey, statistic, "midpoint", 4)
    bisector = gather(survey, statistic, "bisector", 2)
    # Exact power spectra average over all directions of k, so they are compared with a Yamamoto
    # that does too.
    yamamoto = (
        gather(survey, statistic, "endpoint", "exact") if statistic == "power" else midpoint
    )[:, 0]
    exact = {
        los: gather(survey, statistic, los, "exact")[:, 0] - yamamoto
        for los in ("midpoint", "bisector")
    }

    def partial_sums(series: str) -> list[NDArray]:
        return [
            np.einsum("t,mtpb->mpb", series_weights(series, n), midpoint[:, : n + 1])
            for n in (0, 2, 4)
        ]

    sums = {
        "midpoint, all parity": partial_sums("taylor"),
        "midpoint, even parity": partial_sums("even"),
    }
    # Hermite's sum at order n is correct to the same power of the angle as the others at order 2n.
    sums["midpoint, Hermite"] = [
        np.einsum("t,mtpb->mpb", series_weights("hermite", n), midpoint[:, : n + 1])
        for n in range(3)
    ]
    sums["bisector"] = list(bisector.cumsum(axis=1).swapaxes(0, 1))
    panels = {}
    for title, (zeroth, second, fourth) in sums.items():
        panels[title] = {"θ⁰": zeroth, "θ²": second - zeroth, "θ⁴": fourth - second}
        panels[title]["exact − Yamamoto"] = exact[title.split(",")[0]]
        if statistic != "power":
            panels[title]["exact − series"] = exact[title.split(",")[0]] + yamamoto - fourth
    return panels, midpoint[:, 0].std(axis=0, ddof=1)


def draw(survey: str, statistic: str) -> None:
    panels, sigma = contributions(survey, statistic)
    power = statistic == "power"
    x = np.arange(0.015, 0.25, 0.01) if power else np.arange(15, 190, 10)
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, sharey="row")
    print(
        f"\n{survey}, {statistic}: the root mean square over mocks, in % of the error, "
        "median over bins, for l = 2 and 4"
    )
    for (title, curves), (top, bottom) in zip(panels.items(), axes.T):
        for label, values in curves.items():
            ratio = np.sqrt((values**2).mean(axis=0)) / sigma
            for i, style in enumerate(STYLES):
                line = {"linestyle": style, "color": COLOURS[label], "linewidth": 1.2}
                top.semilogy(
                    x,
                    abs(values.mean(axis=0)[i]) * x ** (1 if power else 2),
                    **line,
                    label=None if i else label,
                )
                if label != "θ⁰":
                    bottom.semilogy(x, ratio[i], **line)
            if label != "θ⁰":
                mean = np.median(abs(values.mean(axis=0)) / sigma, axis=1)
                print(
                    f"{title:24}{label:18}",
                    *(f"{100 * v:9.2g}" for v in np.median(ratio, axis=1)),
                    "  mean of mocks:",
                    *(f"{100 * v:9.2g}" for v in mean),
                )
        top.set_title(title)
        bottom.axhline(1, color="0.7", linewidth=0.8)
        bottom.set_xlabel("$k$  [$h$/Mpc]" if power else "$r$  [Mpc/$h$]")
    axes[0, 0].set_ylabel(
        ("$k$" if power else "$r^2$") + r" $\times$ |mean of the mocks|  [(Mpc/$h)^2$]"
    )
    axes[1, 0].set_ylabel("size in one mock / statistical error")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        title="solid: ℓ = 2, dashed: ℓ = 4",
    )
    figure.savefig(f"docs/figures/{survey}_{statistic}.png", dpi=80)


if __name__ == "__main__":
    for case in [("boss", "power"), ("shifted", "power"), ("boss", "correlation")]:
        draw(*case)

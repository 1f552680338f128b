"""The paper's figures, drawn from the records."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.experiments.instances import EXPERIMENTS, Instance
from benchmarks.experiments.measurements import (
    COMPARED,
    Record,
    Records,
    closed_through,
    solved_peps,
)

_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#555555"


def draw(instances: list[Instance], records: Records, folder: Path) -> None:
    def page(name: str, panel: Callable[..., None], shown: list[Instance], label: str) -> None:
        columns = 2 if len(shown) in (2, 4) else 3
        rows = len(shown) // columns
        figure = Figure(figsize=(3.3 * columns + 0.4, 2.3 * rows + 0.8), layout="constrained")
        grid = figure.subplots(rows, columns, sharey="row", squeeze=False)
        legend = {}
        for axes, instance in zip(grid.flat, shown, strict=True):
            panel(axes, instance, records)
            axes.set_title(instance.name, fontsize=10)
            axes.set_xlim(0, (instance.problem.iterations or 0) + 1)
            axes.grid(color="0.92")
            axes.set_axisbelow(True)
            handles, names = axes.get_legend_handles_labels()
            legend.update(zip(names, handles, strict=True))
        for row in grid:
            row[0].set_ylabel(label)
        for axes in grid[-1]:
            axes.set_xlabel("K")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False)
        path = folder / f"{name}.png"
        figure.savefig(path, dpi=90)
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(128)
        small.save(path, optimize=True)

    for experiment in EXPERIMENTS:
        shown = [i for i in instances if i.experiment == experiment]
        page(experiment, _residuals, shown, "worst residual")
    page("time", _times, instances, "seconds")
    page("strategies", _strategies, [i for i in instances if i.name in COMPARED], "seconds")
    page("theory-share", _shares, [i for i in instances if i.has_rate], "share improved")


def _residuals(axes: Any, instance: Instance, records: Records) -> None:
    auto = records[instance.name, "auto"]
    K = np.arange(1, len(auto["lower"]) + 1)
    axes.set_yscale("log")
    axes.plot(K, auto["lower"], color=_BLUE, linewidth=0.8)
    samples = records[instance.name, "samples"]["maximum"]
    axes.plot(K, samples, color=_GREY, linestyle=":", label="sample maximum")
    proved, found = (solved_peps(instance, records, radius) for radius in ("euclidean", "found"))
    for peps, key, style, label in (
        (proved, "bound", {"color": _ORANGE, "marker": "o"}, "SDP-PEP"),
        (proved, "scaled", {"color": _GREEN, "marker": "s"}, "SDP-PEP / sqrt(d)"),
        (found, "bound", {"color": _ORANGE, "linestyle": "--"}, "SDP-PEP at the distance found"),
    ):
        points = [pep["iteration"] for pep in peps], [pep[key] for pep in peps]
        axes.plot(*points, markersize=3, linewidth=1, label=label, **style)
    # A bracket that is wide open runs off the top, so that it does not flatten the other curves.
    upper = np.minimum(auto["upper"], 1e30)
    limits = axes.dataLim.frozen()
    axes.plot(K, upper, color=_BLUE, linewidth=0.8)
    axes.fill_between(K, auto["lower"], upper, color=_BLUE, alpha=0.3, label="verified bracket")
    axes.dataLim.set(limits)


def _times(axes: Any, instance: Instance, records: Records) -> None:
    _closing_times(axes, records[instance.name, "auto"], _BLUE, "auto: all closed through K")
    peps = [p for p in records[instance.name, "pep"]["bounds"] if p["status"] == "solved"]
    points = [pep["iteration"] for pep in peps], [pep["seconds"] for pep in peps]
    axes.plot(*points, color=_ORANGE, marker="o", markersize=3, label="SDP-PEP: this K alone")


def _strategies(axes: Any, instance: Instance, records: Records) -> None:
    for strategy, colour in (("vanilla", _ORANGE), ("paper", _GREEN), ("auto", _BLUE)):
        _closing_times(axes, records[instance.name, strategy], colour, strategy)


def _closing_times(axes: Any, record: Record, colour: str, label: str) -> None:
    seconds = np.maximum.accumulate(record["seconds"][: closed_through(record)])
    axes.semilogy(np.arange(len(seconds)) + 1, seconds, color=colour, marker=".", label=label)


def _shares(axes: Any, instance: Instance, records: Records) -> None:
    for kind, colour, label in (
        ("theory", _BLUE, "with intervals alone"),
        ("theory-obbt", _GREEN, "with OBBT on the stages before"),
    ):
        shares = np.array(records[instance.name, kind]["shares"], dtype=float)
        axes.plot(np.arange(len(shares)) + 1, shares, color=colour, marker=".", label=label)
    axes.set_ylim(-0.05, 1.05)

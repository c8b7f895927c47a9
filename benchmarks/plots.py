"""The plots of `table.py`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter


def draw_throughput(rates: dict[str, dict[str, float]], path: Path) -> None:
    """Draw a group of bars for each file, with one for each engine."""
    axes = _new_axes("The engine alone, writing its events", "million commands a second")
    engines = list(next(iter(rates.values())))
    places, width = np.arange(len(rates)), 0.8 / len(engines)
    for number, engine in enumerate(engines):
        heights = [each[engine] / 1e6 for each in rates.values()]
        bars = axes.bar(places + number * width, heights, width, label=engine)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(places + (len(engines) - 1) * width / 2, list(rates))
    _save(axes, path)


def draw_latency(loads: dict[str, dict[int, dict[str, float]]], path: Path) -> None:
    """Draw the median and the p99 of each durability against the offered rate."""
    axes = _new_axes("A pair, client to client, from when each command was due", "milliseconds")
    for number, (durability, by_rate) in enumerate(loads.items()):
        for percentile, style in {"p50": "o-", "p99": "o--"}.items():
            times = [each[f"latency_{percentile}_us"] / 1000 for each in by_rate.values()]
            axes.loglog(
                list(by_rate), times, f"{style}C{number}", label=f"{durability} {percentile}"
            )
    axes.set_xlabel("commands offered a second")
    axes.xaxis.set_major_formatter(EngFormatter())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    _save(axes, path)


def _new_axes(title: str, unit: str) -> Axes:
    axes = Figure(figsize=(8, 4), layout="constrained").add_subplot(title=title, ylabel=unit)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _save(axes: Axes, path: Path) -> None:
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    axes.figure.savefig(path, dpi=100, metadata={"Software": None})

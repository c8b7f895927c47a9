"""The plots of `table.py` and `latency.py`."""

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


def draw_latency(loads: dict[str, dict[str, dict[int, dict[str, int]]]], path: Path) -> None:
    """Draw a panel for each durability, with each pair's median and p99 against the rate."""
    figure = Figure(figsize=(8, 4), layout="constrained")
    figure.suptitle("A pair, client to client, from when each command was due")
    panels = figure.subplots(1, len(loads), sharey=True, squeeze=False)[0]
    for axes, (durability, pairs) in zip(panels, loads.items(), strict=True):
        for number, (pair, by_rate) in enumerate(pairs.items()):
            for percentile, style in {"p50": "o-", "p99": "o--"}.items():
                times = [each[f"latency_{percentile}_us"] / 1000 for each in by_rate.values()]
                label = f"{pair} {percentile}" if axes is panels[0] else None
                axes.loglog(list(by_rate), times, f"{style}C{number}", label=label)
        axes.set(title=durability, xlabel="commands offered a second")
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3, which="both")
    panels[0].set_ylabel("milliseconds")
    _save(panels[0], path)


def _new_axes(title: str, unit: str) -> Axes:
    axes = Figure(figsize=(8, 4), layout="constrained").add_subplot(title=title, ylabel=unit)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _save(axes: Axes, path: Path) -> None:
    axes.figure.legend(loc="outside lower center", ncols=4, frameon=False)
    axes.figure.savefig(path, dpi=100, metadata={"Software": None})

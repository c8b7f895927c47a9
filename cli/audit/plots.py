"""Images of a book's depth, and of a session's trades and spread."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, tzinfo
from itertools import groupby, islice
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from twinbook.cli.audit.session import MAX_INSTRUMENTS, Interval, Series, Session
from twinbook.cli.output.files import create
from twinbook.engine.errors import InputError
from twinbook.engine.image import Image
from twinbook.engine.model.times import DAY, MILLISECOND, MINUTE, SECOND
from twinbook.ops.audit import views
from twinbook.ops.audit.formatting import Row, fields_of, format_cell
from twinbook.ops.audit.selection import Selection
from twinbook.ops.audit.state import StateView

try:
    import matplotlib
    from matplotlib import dates, font_manager, ticker
    from matplotlib.figure import Figure
except ImportError:
    raise InputError("an image needs matplotlib: pip install 'twinbook[plots]'") from None

DEFAULT_LEVELS = 50
MAX_LEVELS = 10_000

_COLOURS = {"buy": "#0072b2", "sell": "#d55e00"}
_NAMES = {"buy": "bids", "sell": "asks"}
_UNITS = {"day": DAY, "h": 60 * MINUTE, "min": MINUTE, "s": SECOND, "ms": MILLISECOND}
_STYLE: Any = {
    "text.parse_math": False,  # a symbol may have a dollar sign
    "text.usetex": False,
    "svg.fonttype": "none",
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-9, 12),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
}


def draw_depth(
    path: Path, image: Image, time: int, selection: Selection, levels: int | None
) -> int:
    """Draw the first few books that show orders, and return how many more there are."""
    levels = levels or DEFAULT_LEVELS
    if levels > MAX_LEVELS:
        raise InputError(f"an image has at most {MAX_LEVELS:,} --levels")
    rows = views.report(image, "depth", selection, levels).rows
    books = groupby((row for row in rows if row["lane"] == "shown"), lambda row: row["symbol"])
    drawn = [(str(symbol), list(book)) for symbol, book in islice(books, MAX_INSTRUMENTS)]
    if not drawn:
        raise InputError(f"no book shows an order after command {image.seq}, so nothing is drawn")
    with _figure(path, 10, 0.6 + 4.2 * len(drawn)) as figure:
        moment = _format_moment(time, _zone_of(image))
        figure.suptitle(f"Depth after command {image.seq:,}, at {moment}", fontweight="bold")
        for axes, book in zip(figure.subplots(len(drawn), squeeze=False)[:, 0], drawn, strict=True):
            _draw_book(axes, *book, levels)
    return sum(1 for _ in books)


def draw_session(path: Path, session: Session, image: Image) -> None:
    """Draw prices, the spread and the volume over time. The image gives the venue's time zone."""
    if not session.span:
        raise InputError("no order or trade lies in that range, so nothing is drawn")
    zone, count = _zone_of(image), len(session.series)
    columns = min(count, 2)
    rows = -(-count // columns)
    with _figure(path, 2 + 9 * columns, 0.6 + 7.4 * rows) as figure:
        start = _format_moment(session.span.start * session.length, zone)
        length = _format_length(session.length)
        title = f"Trades and spread from {start}, in intervals of {length}"
        figure.suptitle(title, fontweight="bold")
        places = figure.subfigures(rows, columns, squeeze=False).flat
        for place, series in zip(places, session.series.values(), strict=False):
            panels = place.subplots(3, sharex=True, height_ratios=(3, 1, 1))
            _draw_series(panels, series, session)
            has_long_labels = len(session.span) * session.length < 5 * SECOND
            locator = dates.AutoDateLocator(zone, 3, 6 if has_long_labels else 10)
            panels[-1].xaxis.set_major_locator(locator)
            panels[-1].xaxis.set_major_formatter(_time_formatter(locator, zone))
            panels[-1].set_xlabel(f"time ({zone})")
            place.align_ylabels()


@contextmanager
def _figure(path: Path, width: float, height: float) -> Iterator[Any]:
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), dpi=110, layout="constrained")
        yield figure
        with create(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower())


def _draw_book(axes: Any, symbol: str, book: list[Row], levels: int) -> None:
    facts, is_cut = [], False
    for side, colour in _COLOURS.items():
        rows = [row for row in book if row["side"] == side]
        if not rows:
            facts.append(f"no {_NAMES[side]}")
            continue
        facts.append(f"best {_NAMES[side][:-1]} {format_cell(rows[0]['price'])}")
        is_cut |= len(rows) == levels
        prices, qtys, hidden = (
            np.array([float(row[name] or 0) for row in rows]) for name in ("price", "qty", "hidden")
        )
        prices, shown = np.r_[prices[0], prices], np.r_[0, np.cumsum(qtys - hidden)]
        marks = slice(1, None if len(rows) <= DEFAULT_LEVELS else 2)
        axes.step(
            prices,
            shown,
            "o-",
            where="post",
            color=colour,
            ms=3,
            markevery=marks,
            label=_NAMES[side],
        )
        axes.fill_between(prices, shown, step="post", color=colour, alpha=0.2, lw=0)
        if hidden.any():
            label = f"{_NAMES[side]} with icebergs' reserves"
            axes.step(prices, np.r_[0, np.cumsum(qtys)], ":", where="post", c=colour, label=label)
    if is_cut:
        facts.append(f"the best {levels:,} prices of a side")
    axes.set_title(f"{_drawable(symbol)}\n{', '.join(facts)}")
    axes.set(xlabel="price", ylabel="quantity at this price or better", ylim=(0, None))
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4)


def _draw_series(panels: Any, series: Series, session: Session) -> None:
    prices, spread, volume = panels
    tick, lot = (float(str(step)) for step in (series.instrument.tick, series.instrument.lot))
    intervals = [series.intervals.get(place, Interval()) for place in session.span]
    edges = (session.span.start + np.arange(len(intervals) + 1.0)) * (session.length / DAY)
    edges += dates.date2num(datetime(1970, 1, 1, tzinfo=UTC))
    quotes = [(np.nan, np.nan)]
    for each in intervals:
        quotes.append(each.quote or quotes[-1])
    bids, asks = np.array([*quotes[1:], quotes[-1]], float).T
    for side, best in zip(_COLOURS, (bids, asks), strict=True):
        label = f"best {_NAMES[side][:-1]}"
        prices.step(edges, best * tick, where="post", color=_COLOURS[side], lw=0.8, label=label)
    trades, qtys, values, lows, highs = (
        np.array([getattr(each, name) for each in intervals], float)
        for name in ("trades", "qty", "value", "low", "high")
    )
    traded = trades > 0
    times = (edges[:-1] + edges[1:])[traded] / 2
    means = values[traded] / qtys[traded] * tick
    size = 2.5 if len(times) > 50 else 5
    prices.plot(times, means, "o", color="black", ms=size, label="trades: mean price by quantity")
    prices.vlines(
        times,
        lows[traded] * tick,
        highs[traded] * tick,
        "#999",
        lw=1,
        zorder=1,
        label="trades: lowest to highest",
    )
    busts = f", and {series.busts:,} busts that are not taken off" * bool(series.busts)
    count = int(trades.sum())
    facts = f"{count:,} trade{'s' * (count != 1)}, quantity {qtys.sum() * lot:,.15g}{busts}"
    prices.set_title(f"{_drawable(series.instrument.symbol)}\n{facts}")
    prices.set_ylabel("price")
    prices.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, fontsize=9)
    gaps = np.where(asks > bids, asks - bids, np.nan)  # a book may be crossed in an auction
    spread.step(edges, gaps, where="post", color="#444", lw=1)
    spread.set_ylim(0, 1.1 * np.nanmax(np.r_[gaps, 1]))
    spread.set_ylabel(f"spread\n(ticks of {series.instrument.tick})")
    spread.yaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
    volume.stairs(qtys * lot, edges, fill=True, color="#777")
    volume.set(ylim=(0, 1.1 * max(1, qtys.max()) * lot), xlim=(edges[0], edges[-1]))
    volume.set_ylabel(f"quantity traded\nper {_format_length(session.length)}")


def _time_formatter(locator: Any, zone: tzinfo) -> Any:
    """Label each tick with its whole time of day, or with its date if ticks are days apart."""

    def label(position: float, _: int) -> str:
        ticks = locator()
        step_s = (ticks[1] - ticks[0]) * DAY / SECOND if len(ticks) > 1 else 0
        moment = datetime.fromtimestamp(round(dates.num2date(position).timestamp(), 4), zone)
        if step_s < 0.9:
            return f"{moment:%H:%M:%S.%f}"[: 12 if step_s > 0.0009 else 13]
        if step_s < 3000:
            return f"{moment:%H:%M:%S}" if step_s < 50 else f"{moment:%H:%M}"
        return f"{moment:%H:%M}\n{moment:%Y-%m-%d}" if step_s < 80_000 else f"{moment:%Y-%m-%d}"

    return ticker.FuncFormatter(label)


def _zone_of(image: Image) -> tzinfo:
    """Return the venue's time zone, or UTC if it has none that this host knows."""
    zone = StateView(image).calendar(next(fields_of(image.tables["venue"])), "time_zone")
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(zone.name) if zone else UTC
    return UTC


def _format_moment(time: int, zone: tzinfo) -> str:
    moment = datetime.fromtimestamp(time // SECOND, zone)
    return f"{moment:%Y-%m-%d %H:%M:%S}.{time % SECOND // MILLISECOND:03} {zone}"


def _format_length(length: int) -> str:
    name, unit = next(each for each in _UNITS.items() if length >= each[1])
    return f"{length // unit} {name}{'s' * (unit == DAY < length)}"


def _drawable(text: str) -> str:
    """Escape the characters that the font lacks, which would all be drawn as the same box."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return "".join(each if font.get_char_index(ord(each)) else ascii(each)[1:-1] for each in text)

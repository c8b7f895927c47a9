"""The display of `twinbook status --watch`: each pair's state, rates and timeline."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from twinbook.gateway.console.venue_poller import Sample, VenuePoller
from twinbook.gateway.console.views import DOWN, MomentView, NodeView, PairView, Point
from twinbook.ops.console import make_poller
from twinbook.ops.settings.venue import VenueSettings
from twinbook.replication.storage.disk_space import format_bytes

BARS = "▁▂▃▄▅▆▇█"
MIN_ENTRIES = 3
STYLES = {
    **dict.fromkeys(["in sync", "trading", "primary"], "green"),
    **dict.fromkeys(["alone", "waiting", "warning"], "yellow"),
    **dict.fromkeys(["halted", "no primary", "damaged", DOWN, "error", "critical"], "red"),
    **dict.fromkeys(["standby", "replica"], "cyan"),
}
FIGURES = ("epoch", "seq", "input lag", "output lag", "sync", "disk free")


def watch_status(settings: VenueSettings, as_json: bool) -> None:
    """Fill a terminal; elsewhere print a line for each change, or JSON for each poll."""
    with closing(make_poller(settings)) as poller, suppress(KeyboardInterrupt):
        if as_json:
            for samples in _polls(poller):
                print(json.dumps({"pairs": [each.pair for each in samples]}), flush=True)
        elif sys.stdout.isatty():
            with Live(console=(console := Console()), screen=True, auto_refresh=False) as live:
                for samples in _polls(poller):
                    live.update(screen(samples, console.width, console.height), refresh=True)
        else:
            _print_changes(_polls(poller))


def screen(samples: list[Sample], width: int, height: int) -> RenderableType:
    """Lay out every pair, and as much of the timeline as fits below them."""
    parts: list[RenderableType] = []
    for pair, past in samples:
        nodes = pair["nodes"] + pair["replicas"]
        lags = [_line(f"{node['name']}: {node['lag']}") for node in nodes if node["lag"]]
        notes = [f"{node['name']}: {node['note']}" for node in nodes if node["note"]]
        notes += filter(None, [pair["upgrade_advice"]])
        parts += [_headline(pair), _sparkline(past["points"][-width:]), _nodes(nodes), *lags]
        parts += [*(_line(note, "yellow") for note in notes), ""]
        height -= 4 + len(nodes) + len(lags) + len(notes)
    entries = sorted(
        (entry for each in samples for entry in each.past["timeline"]),
        key=lambda entry: entry["time_ms"],
    )
    latest = entries[-max(MIN_ENTRIES, height) :]
    return Group(
        *parts, *(_line(_format_entry(each), STYLES.get(each["level"], "")) for each in latest)
    )


def _polls(poller: VenuePoller) -> Iterator[list[Sample]]:
    while True:
        poller.poll()
        yield list(poller.samples.values())


def _print_changes(polls: Iterable[list[Sample]]) -> None:
    summaries: dict[str, str] = {}
    timelines: dict[str, list[MomentView]] = {}
    for samples in polls:
        for pair, past in samples:
            name = pair["partition"]
            for entry in past["timeline"]:
                if entry not in timelines.get(name, []):
                    print(_format_entry(entry), flush=True)
            nodes = pair["nodes"] + pair["replicas"]
            roles = ", ".join(f"{node['name']} is {node['role']}" for node in nodes)
            facts = [pair["state"], roles, _rules(pair), pair["upgrade_advice"]]
            if (summary := f"{name}: {'; '.join(filter(None, facts))}") != summaries.get(name):
                print(_clock(pair["now"]["time_ms"]), summary, flush=True)
            summaries[name], timelines[name] = summary, past["timeline"]


def _headline(pair: PairView) -> Text:
    now, state = pair["now"], pair["state"]
    line = _line("")
    line.append(f"{pair['partition']}  ", "bold").append(f" {state} ", f"reverse {STYLES[state]}")
    line.append(f"  {now['commands_per_second']:,.0f} commands/s")
    if now["median_ms"] is not None:
        line.append(f"  median {_ms(now['median_ms'])}  p99 {_ms(now['p99_ms'])}")
    return line.append(f"  {_rules(pair)}", "dim")


def _rules(pair: PairView) -> str:
    return f"rules version {pair['rules_version']}" if pair["rules_version"] else ""


def _sparkline(points: list[Point]) -> Text:
    rates = [each["commands_per_second"] for each in points]
    top = max(rates, default=0) or 1
    return _line("".join(BARS[round(rate / top * (len(BARS) - 1))] for rate in rates), "blue")


def _nodes(nodes: list[NodeView]) -> Table:
    table = Table("node", "role", box=None, header_style="dim", pad_edge=False)
    for heading in FIGURES:
        table.add_column(heading, justify="right", no_wrap=True)
    for node in nodes:
        role = node["role"]
        figures = [] if role == DOWN else _figures(node)
        table.add_row(Text(node["name"]), Text(role, STYLES.get(role, "")), *figures)
    return table


def _figures(node: NodeView) -> list[str | Text]:
    return [
        str(node["epoch"]),
        f"{node['matched_seq']:,}",
        f"{node['input_gate_lag']:,}",
        f"{node['output_gate_lag']:,}" if node["role"] == "primary" else "",
        _ms(node["sync_ms"]),
        Text(format_bytes(node["free_bytes"]), "red" if node["short_of_room"] else ""),
    ]


def _line(text: str, style: str = "") -> Text:
    return Text(text, style, no_wrap=True, overflow="ellipsis")


def _format_entry(entry: MomentView) -> str:
    return f"{_clock(entry['time_ms'])} {entry['node']}: {entry['text']}"


def _clock(time_ms: int) -> str:
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%T}.{time_ms % 1000:03}Z"


def _ms(milliseconds: float | None) -> str:
    return "" if milliseconds is None else f"{milliseconds:,.2f} ms"

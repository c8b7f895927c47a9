"""The template of a new venue's `venue.toml`, and the creation of its folder and keys."""

import itertools
import json
import uuid
from collections.abc import Sequence
from pathlib import Path

from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Instrument
from twinbook.ops.settings.key_files import add_key, create_key_list, write_key
from twinbook.ops.settings.venue import load_venue
from twinbook.replication.access.keys import OPERATOR, KeyRole

PORTS = 20  # for each partition; below, a number in braces counts on from a first port
_NODE_PORTS = 5
_OFFSETS = {"a": 0, "b": 5, "r1": 14}  # further replicas come after the last partition

FILE_WITNESS = 'kind = "file"  # for one host; use "etcd" across hosts\npath = "witness"'
_TEMPLATE = """\
# Paths are relative to this file. Give every node and every tool the same one.
id = "{id}"
durability = "disk"  # or "memory": both nodes hold each order before it is matched, and sync behind

# Without these the venue trades round the clock, in UTC. An instrument may have its own.
# Once the nodes have started, `twinbook admin` changes them, and the accounts and instruments.
# time_zone = "America/New_York"
# schedule = {{ open = "09:30", close = "16:00", days = ["mon", "tue", "wed", "thu", "fri"] }}
# holidays = ["2027-11-25", "2027-12-24"]
# early_closes = {{ 2027-11-26 = "13:00" }}

[witness]
{witness}
{nodes}{gateway}
[[accounts]]
name = "trader"  # its key is in secrets/trader.key; `twinbook key add` makes another account's
{instruments}"""

_NODE = """
[[nodes]]
name = "{name}"
data = "{name}"
clients = "127.0.0.1:{0}"
replication = "127.0.0.1:{1}"
heartbeat = "127.0.0.1:{2}"
metrics = "127.0.0.1:{3}"
{replica}{book}{partition}"""

_GATEWAY = """
[[gateways]]
name = "gateway"
data = "gateway"
fix = "127.0.0.1:{10}"
http = "127.0.0.1:{11}"
itch = {{ to = ["127.0.0.1:{13}"], retransmit = "127.0.0.1:{12}" }}
"""

_INSTRUMENT = """
[[instruments]]
symbol = {symbol}
tick = "{tick}"
lot = "{lot}"
{legs}{partition}"""


def create_venue(
    folder: Path,
    instruments: Sequence[Instrument],
    port: int,
    partitions: int = 1,
    book: str = "pin",
    replicas: int = 0,
) -> Path:
    """Write each partition's nodes on loopback, and return the path of `venue.toml`."""
    path = folder / "venue.toml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; name a folder")
    symbols = [each.symbol for each in instruments]
    if len(set(symbols)) < len(symbols):
        raise InputError("a symbol is given twice")
    if port + (count := ports_needed(partitions, replicas)) > 2**16:
        what = f"{partitions} partitions" + f" of {2 + replicas} nodes" * bool(replicas)
        raise InputError(f"{what} need {count} ports from {port} on")
    names = [f"p{number + 1}" for number in range(partitions)] if partitions > 1 else [""]
    suffixes = ["a", "b", *(f"r{number + 1}" for number in range(replicas))]
    further = itertools.count(port + partitions * PORTS, _NODE_PORTS)
    nodes = {
        f"{name}-{suffix}".lstrip("-"): (
            name,
            port + index * PORTS + _OFFSETS[suffix] if suffix in _OFFSETS else next(further),
            suffix.startswith("r"),
        )
        for index, name in enumerate(names)
        for suffix in suffixes
    }
    partition_by_symbol = _assign_partitions(instruments, names)
    for taken in (folder / name for name in (path.name, "secrets", "keys.json", *nodes)):
        if taken.exists():
            raise InputError(f"{taken} exists already; choose another folder")
    book_line = "" if book == "pin" else f"book = {quoted(book)}\n"
    text = _TEMPLATE.format(
        witness=FILE_WITNESS,
        id=uuid.uuid4(),
        nodes="".join(
            _NODE.format(
                *range(first, first + 4),
                name=node,
                book=book_line,
                partition=_partition_line(name),
                replica="replica = true\n" * is_replica,
            )
            for node, (name, first, is_replica) in nodes.items()
        ),
        gateway=_GATEWAY.format(*range(port, port + PORTS)),
        instruments="".join(
            instrument_entry(each, partition_by_symbol.get(each.symbol, "")) for each in instruments
        ),
    )
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    settings = load_venue(path)
    write_key(settings.peer_key_file)
    create_key_list(settings)
    add_key(settings, OPERATOR, KeyRole.OPERATOR)
    add_key(settings, "trader")
    return path


def ports_needed(partitions: int, replicas: int) -> int:
    """Return how many ports a new venue takes."""
    return partitions * (PORTS + _NODE_PORTS * max(0, replicas - 1))


def _assign_partitions(instruments: Sequence[Instrument], names: list[str]) -> dict[str, str]:
    """Give the outrights to the partitions in turn. Those that a spread joins stay together."""
    groups: dict[str, tuple[str, ...]] = {
        each.symbol: (each.symbol,) for each in instruments if not each.legs
    }
    for spread in instruments:
        joined = [symbol for leg in spread.legs for symbol in groups.get(leg.symbol, ())]
        groups.update(dict.fromkeys(joined, tuple(dict.fromkeys(joined))))
    distinct = {group[0]: group for group in groups.values()}.values()
    if len(distinct) < len(names):
        raise InputError(f"{len(names)} partitions need at least {len(names)} symbols")
    return {
        symbol: name for group, name in zip(distinct, itertools.cycle(names)) for symbol in group
    }


def instrument_entry(instrument: Instrument, partition: str = "") -> str:
    """Return an instrument's lines of `venue.toml`, after a blank one."""
    legs = [f"{{ symbol = {quoted(leg.symbol)}, ratio = {leg.ratio} }}" for leg in instrument.legs]
    return _INSTRUMENT.format(
        symbol=quoted(instrument.symbol),
        tick=instrument.tick,
        lot=instrument.lot,
        legs=f"legs = [{', '.join(legs)}]\n" if legs else "",
        partition=_partition_line(partition),
    )


def _partition_line(name: str) -> str:
    return name and f'partition = "{name}"\n'


def quoted(text: str) -> str:
    """Return text as a TOML string."""
    return json.dumps(text, ensure_ascii=False)


def demo_instruments(partitions: int = 1) -> list[Instrument]:
    """Return DEMO, or DEMO1, DEMO2 and so on: one for each partition."""
    numbers = range(1, partitions + 1) if partitions > 1 else [""]
    return [Instrument.of(f"DEMO{number}", "0.01") for number in numbers]

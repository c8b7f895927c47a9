"""The operator's changes that end an instrument, an account, an instrument's orders or a trade.

Each says what it did, and changes nothing when it is made a second time.
"""

from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.model import life_cycle
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, format_value
from twinbook.engine.model.events import decode_events
from twinbook.engine.model.legs import is_combination
from twinbook.engine.records import EventKind
from twinbook.engine.structs import Rows
from twinbook.ops.admin import Admin, was_delisted
from twinbook.ops.trade_search import Match, UnknownTrade, find_match
from twinbook.ops.venue import Venue
from twinbook.replication.access.key_file import read_keys


def delist(admin: Admin, symbol: str) -> None:
    """Delist an instrument and the spreads on it."""
    ended: list[str] = []
    is_first = False

    def build(catalog: Catalog) -> list[Rows]:
        nonlocal is_first
        if was_delisted(catalog, symbol):
            return []
        command = life_cycle.delist(catalog, symbol)
        is_first = catalog.instruments[0].symbol == symbol
        numbers = catalog.spreads_on(catalog.instrument_number(symbol))
        spreads = (catalog.instruments[number] for number in numbers)
        ended[:] = [symbol, *(each.symbol for each in spreads if not is_combination(each))]
        return [command]

    if not admin.change(build, admin.partition_of(symbol), in_file=False):
        admin.report(f"{symbol} is delisted already.")
        return
    spreads = f", with the spreads on it: {', '.join(ended[1:])}" * (len(ended) > 1)
    admin.report(f"Delisted {symbol}{spreads}. {_cancelled(admin)}")
    written = {each.symbol for each in admin.venue.settings.instruments}
    if is_first and len(admin.venue.settings.partitions) > 1:
        written.discard(symbol)
        admin.report(
            f"Keep {symbol} where it is in venue.toml, as it is the first of its partition. Orders"
            " with no symbol go to the file's first instrument, so without it those meant for"
            f" {symbol} would trade another."
        )
    if stale := [each for each in ended if each in written]:
        admin.report(f"Remove {', '.join(stale)} from venue.toml, or `status` will report it.")


def close_account(admin: Admin, name: str) -> None:
    """Close an account in every partition. Its keys stay valid, so that it learns of any bust."""
    if not admin.change(lambda catalog: [life_cycle.close_account(catalog, name)], in_file=False):
        admin.report(f"The account {name} is closed already.")
        return
    admin.report(f"Closed the account {name}. {_cancelled(admin)}")
    settings = admin.venue.settings
    keys = read_keys(settings.keys) if settings.keys.exists() else []
    if ids := [key.id for key in keys if name in key.accounts]:
        admin.report(
            f"Its keys ({', '.join(ids)}) can still log on and read its events, but not trade;"
            " `twinbook key revoke ID` ends that."
        )
    if any(each.name == name for each in settings.accounts):
        admin.report(f"Remove {name} from venue.toml, or a new partition will open it again.")


def cancel_all(admin: Admin, symbol: str) -> None:
    """Cancel every account's orders in an instrument."""
    partition = admin.partition_of(symbol)
    admin.change(lambda catalog: [life_cycle.cancel_all(catalog, symbol)], partition, in_file=False)
    admin.report(f"{symbol} stays listed. {_cancelled(admin)}")


def bust(admin: Admin, trade_id: int, partition: str | None = None) -> None:
    """Bust a trade and the others of its match, in a partition or else in the one that has it."""
    partition, match = _find_in_partitions(admin, trade_id, partition)

    def build(catalog: Catalog) -> list[Rows]:
        return [join_commands([life_cycle.bust(catalog, each) for each in match.trades])]

    if not admin.change(build, partition, in_file=False):
        is_funded = match.trades[0][-1]["instrument"] in match.catalog.funded
        debt = ", or its bust would leave more debt than a partition can hold" * is_funded
        raise InputError(f"trade {trade_id} is busted already{debt}, so nothing was changed")
    admin.report(f"Busted trade {trade_id}: {_describe(match, trade_id)}.")
    if len(match.trades) > 1:
        first, last = (match.trades[end][-1]["trade_id"] for end in (0, -1))
        admin.report(
            f"It is part of a spread's match, so trades {first} to {last} were busted together."
        )


def _find_in_partitions(admin: Admin, trade_id: int, partition: str | None) -> tuple[str, Match]:
    def search(pair: Venue) -> Match:
        with admin.connect(pair) as client:
            client.catalog.require_upgrade("busting a trade")
            until = client.seq
        return find_match(pair, trade_id, until, admin.report)

    venue = admin.venue if partition is None else admin.venue.partition(partition)
    outcomes = venue.in_each(search)
    matches = {name: each for name, each in outcomes.items() if isinstance(each, Match)}
    errors = {name: each for name, each in outcomes.items() if isinstance(each, TwinbookError)}
    doubts = [each for each in errors.values() if not isinstance(each, UnknownTrade)]
    if len(matches) == 1 and not doubts:
        return matches.popitem()
    if len(outcomes) == 1:
        raise errors.popitem()[1]
    if not (matches or doubts):
        raise UnknownTrade("; ".join(map(str, errors.values())))
    findings = "".join(
        f"\n  {name}: {_describe(each, trade_id) if isinstance(each, Match) else each}"
        for name, each in outcomes.items()
    )
    kind = InputError if all(isinstance(each, InputError) for each in doubts) else TwinbookError
    raise kind(
        f"nothing was busted: each partition numbers its own trades, so say with --partition whose"
        f" trade {trade_id} is meant:{findings}"
    )


def _describe(match: Match, trade_id: int) -> str:
    records = next(each for each in match.trades if each[-1]["trade_id"] == trade_id)
    (trade,) = decode_events(records, match.catalog)
    parties = [trade.account, trade.maker_account][:: 1 if trade.side == "buy" else -1]
    buyer, seller = (each or "the legs' orders" for each in parties)
    qty, price = (format_value(each or 0) for each in (trade.qty, trade.price))
    return f"{buyer} bought {qty} {trade.symbol} at {price} from {seller}"


def _cancelled(admin: Admin) -> str:
    count = admin.event_counts[EventKind.CANCELLED]
    return "1 order was cancelled." if count == 1 else f"{count:,} orders were cancelled."

"""What the store and the blotter keep, for how long, and what they refuse."""

from contextlib import closing

import numpy as np
import pytest

from tests.gateway.fix.peers import START_NS, VENUE, frame
from twinbook.engine.catalog import Catalog, Instrument, Step
from twinbook.engine.commands import order_command
from twinbook.engine.errors import InputError, TwinbookError
from twinbook.engine.records import Action, Command
from twinbook.gateway.fix import terms
from twinbook.gateway.fix.blotter import Blotter
from twinbook.gateway.fix.entry import Entry
from twinbook.gateway.fix.market import Market, Scale
from twinbook.gateway.fix.roster import Roster
from twinbook.gateway.fix.session import DAY_NS, Clock
from twinbook.gateway.fix.store import FILE_NAME, KEEP_DAYS, Store, store_errors
from twinbook.gateway.fix.wire import Reader
from twinbook.gateway.keys import KeyRole
from twinbook.gateway.limits import RateLimits

CATALOG = Catalog([Instrument.of("A", "1"), Instrument.of("B", "0.5")], ["x", "trader"])


class Desk:
    """The order layer with no venue behind it."""

    def __init__(self, folder):
        self.clock = Clock()
        self.go_to(0)
        self.store = Store(folder, VENUE, self.clock)
        self.blotter = Blotter(self.store, self.clock)
        self.session = Roster(self.store, self.clock).open("trader", KeyRole.TRADE)
        self.entry = Entry(self.blotter, Market(CATALOG), RateLimits(), self.clock)

    def close(self):
        self.store.close()

    def go_to(self, day):
        self.clock.set(0.0, START_NS + day * DAY_NS)

    def enter(self, *names, more=""):
        """Return the commands that some orders become."""
        reader = Reader()
        for name in names:
            reader.feed(frame(f"35=D|{more}11={name}|55=A|54=1|38=1|40=1|"))
            self.entry.receive(self.session, "trader", reader.read())
        commands = self.blotter.save(0)
        self.store.commit()
        return commands

    def end(self, key):
        order = self.blotter.order(key)
        order.leaves = 0
        self.blotter.update(order)
        del self.blotter.unanswered[key]
        self.enter()


def test_a_restart_sends_exactly_what_the_venue_lacks(tmp_path):
    with closing(Desk(tmp_path)) as desk:
        sent = [desk.enter("a", 2).tobytes(), desk.enter(3, "d").tobytes()]
        desk.end(1)
    with closing(Desk(tmp_path)) as desk:
        assert list(desk.blotter.unanswered) == [2, 3, 4]
        size = Command.dtype.itemsize
        tails = [sent[0][2 * size :] + sent[1], sent[1], sent[1][size:], b""]
        assert [desk.blotter.unsequenced(n).tobytes() for n in (1, 2, 3, 4)] == tails
        for sequenced in (0, 5):
            with pytest.raises(TwinbookError, match="restored"):
                desk.blotter.unsequenced(sequenced)


def test_a_cl_ord_id_is_free_on_a_later_day_once_its_order_has_ended(tmp_path):
    with closing(Desk(tmp_path)) as desk:
        assert desk.enter(1, 2, 2)["id"].tolist() == [1, 2]
        desk.end(1)
        assert not len(desk.enter(1, 2))
        desk.go_to(1)
        assert not len(desk.enter(1, more="97=Y|"))
        assert desk.enter(1, 2)["id"].tolist() == [1]


def test_a_duplicate_is_noticed_in_any_order_and_after_a_restart(tmp_path):
    with closing(Desk(tmp_path)) as desk:
        assert desk.enter(9, 10, 8, 10, 9)["id"].tolist() == [9, 10, 8]
    with closing(Desk(tmp_path)) as desk:
        assert desk.enter(10, 8, 7, 11, 11)["id"].tolist() == [7, 11]
        assert desk.blotter.order(2).name == "10"


def test_only_what_ended_long_ago_is_purged(tmp_path):
    with closing(Desk(tmp_path)) as desk:
        desk.enter("old", "recent", "live")
        desk.end(1)
        desk.go_to(2)
        desk.end(2)
        desk.go_to(KEEP_DAYS + 1)
        desk.store.purge()
        assert [bool(desk.blotter.order(key)) for key in (1, 2, 3)] == [False, True, True]
        kept = [bool(desk.store.name(1, name)) for name in ("old", "recent", "live")]
        assert kept == [False, True, True]


def test_a_store_is_refused_if_foreign_in_use_or_damaged(tmp_path):
    def open_store(venue):
        with store_errors(tmp_path):
            return Store(tmp_path, venue, Clock())

    with closing(open_store(VENUE)), pytest.raises(TwinbookError, match="locked"):
        open_store(VENUE)
    with pytest.raises(InputError, match="another venue"):
        open_store(b"x" * 16)
    (tmp_path / FILE_NAME).write_bytes(b"x" * 8192)
    with pytest.raises(TwinbookError, match=FILE_NAME):
        open_store(VENUE)


@pytest.mark.parametrize("name", ["text", "42"])
def test_a_packed_command_is_the_one_that_the_client_builds(name):
    fields = terms.fields_of(
        f"11={name}|54=2|40=4|44=3|99=2.5|38=9|111=4|18=6|59=6|126=19700101-00:00:01.5|2964=3|".replace(
            "|", "\x01"
        )
    )
    packed = np.frombuffer(terms.new_order(fields, 1, Market(CATALOG)[1]), Command.dtype)
    same = {"side": "sell", "type": "stop_limit", "price": 3, "stop_price": "2.5", "qty": 9}
    same |= {"display_qty": 4, "post_only": True, "tif": "gtd", "expires": 1_500_000_000}
    built = order_command(
        CATALOG, Action.NEW, name, symbol="B", account="trader", stp="cancel_both", **same
    )
    assert packed.tobytes() == built.tobytes()


@pytest.mark.parametrize(
    ("tick", "total", "parts", "average"),
    [
        ("0.25", 9, 2, "1.125"),
        ("1", -10, 3, "-3.33333333"),
        ("100", 1, 10, "10"),
        ("0.01", 10**36 + 10**18 // 2, 10**18, "10000000000000000.005"),
    ],
)
def test_average_prices(tick, total, parts, average):
    assert Scale(Step.of(tick)).average(total, parts) == average

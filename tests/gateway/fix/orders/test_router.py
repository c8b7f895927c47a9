"""One session over several partitions, and what the order layer keeps through a crash."""

import random
import shutil
from collections import Counter
from contextlib import closing

import pytest

from tests.gateway.fix.peers import START_NS
from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.errors import TwinbookError
from twinbook.engine.model.catalog import Instrument
from twinbook.engine.model.times import DAY
from twinbook.engine.records import Action, EventKind
from twinbook.gateway.fix.orders import order_cache, order_log
from twinbook.gateway.fix.orders.router import DOWN_AFTER_S
from twinbook.gateway.fix.store import KEEP_DAYS
from twinbook.gateway.fix.store_cl_ord_ids import RUN_IDS
from twinbook.replication.access.keys import KeyRole

BUY, SELL = 1, 2
DAY_S = DAY // 10**9


@pytest.fixture
def one():
    return Pair("p1", [Instrument.of("A", 1)])


@pytest.fixture
def two():
    return Pair("p2", [Instrument.of("B", "0.5")], ["other", "trader"])


@pytest.fixture
def rig(tmp_path, one, two):
    with closing(Rig(tmp_path / "store", one, two)) as rig:
        yield rig


def test_numbers_that_two_partitions_share_make_different_ids(rig, one, two):
    fix, copy = rig.client(), rig.client(role=KeyRole.DROP_COPY)
    fix.order("a", "A", BUY, 5, 10)
    fix.order("b", "B", BUY, 5, 10)
    fix.order("a", "B", BUY, 5, 10)
    _, *reports = fix.expect("11=a|150=8|103=6|55=A", "11=a|150=0|37=p1:5", "11=b|150=0|37=p2:5")
    for pair in (one, two):
        pair.order("x", "sell", 10, 2, account="trader")
    reports += fix.expect("11=a|14=2|31=10|527=p1:1", "11=b|14=2|31=10.0|527=p2:1")
    copies = copy.expect(*(f"11={name}|797=Y" for name in "abxxaxxb"))
    assert len({each[17] for each in copies}) == len(copies)
    assert {each[17] for each in reports} <= {each[17] for each in copies}
    assert len({each[37] for each in copies}) == 4


def test_the_gateways_own_rejection_repeats_both_prices(rig):
    fix = rig.client()
    fix.send("D", "11=a|55=NONE|54=1|38=1|40=4|44=11|99=10|")
    fix.expect("11=a|150=8|103=1|40=4|44=11|99=10")


def test_a_mass_cancel_waits_for_every_partition_and_survives_a_crash(rig, two):
    fix = rig.client()
    for name, symbol in zip("abc", "AAB", strict=True):
        fix.order(name, symbol, BUY, 1, 1)
    fix.expect("11=a", "11=b", "11=c")
    two.up = False
    fix.send("q", "11=all|530=7|")
    fix.expect("11=a|150=4", "11=b|150=4")
    rig.crash()
    fix.send("q", "11=some|530=1|55=A|")
    fix.expect("35=r|11=some|533=0")
    two.up = True
    fix.expect("11=c|150=4", "35=r|11=all|531=7|533=3")


def test_requests_wait_for_a_partition_that_is_down_even_at_a_start(rig, two):
    fix = rig.client()
    two.up = False
    rig.crash()
    fix.order("b", "B", BUY, 5, 10)
    fix.send("G", "11=c|41=b|54=1|40=2|38=4|")
    fix.order("a", "A", BUY, 5, 10)
    fix.send("H", "11=b|54=1|")
    fix.expect("11=b|150=I|39=A", "11=a|150=0")
    rig.crash()
    two.up = True
    fix.expect("11=b|150=0", "11=c|150=5|151=4")


def test_a_partition_without_capacity_holds_the_others_up_only_for_a_moment(
    rig, one, two, monkeypatch
):
    monkeypatch.setattr(order_cache, "MAX_UNANSWERED", 2)
    fix = rig.client()
    two.up = False
    for name, symbol in zip("abcd", "BBBA", strict=True):
        fix.order(name, symbol, BUY, 1, 1)
    fix.expect()
    rig.pass_time(DOWN_AFTER_S + 1)
    fix.expect("11=c|150=8|103=2|58=unavailable: no answer from p2", "11=d|150=0")
    fix.send("F", "11=e|41=a|54=1|")
    fix.send("q", "11=f|530=7|")
    *_, report = fix.expect("35=9|11=e|39=A", "11=d|150=4", "35=r|11=f|531=0")
    assert report[58] == "unavailable: no answer from p2; the other partitions have cancelled"

    one.up = False  # with none left to trade on, nothing is refused
    for name in "ghi":
        fix.order(name, "A", BUY, 1, 1)
    fix.expect()
    rig.pass_time(DOWN_AFTER_S + 1)
    fix.expect()
    one.up = two.up = True
    fix.expect(*(f"11={name}|150=0" for name in "ghabi"))


def test_a_partition_that_was_never_reached_is_waited_for_and_then_refused(rig, two):
    two.up = False
    fix = rig.client()
    fix.order("b", "B", BUY, 1, 1)
    fix.order("a", "A", BUY, 1, 1)
    fix.expect()
    rig.pass_time(DOWN_AFTER_S + 1)
    fix.expect("11=b|150=8|58=unavailable: no answer from p2", "11=a|150=0")
    two.up = True
    fix.order("b", "B", BUY, 1, 1)
    fix.expect("11=b|150=0")


def test_crashes_and_outages_at_any_point_lose_and_double_nothing(rig, one, two):
    fix, chance, names = rig.client(), random.Random(3), []
    for count in range(400):
        symbol, side = chance.choice("AB"), chance.choice("12")
        names.append(f"n{count}")
        fix.order(names[-1], symbol, side, chance.randint(1, 9), chance.randint(9, 11))
        if chance.random() < 0.3:
            names.append(f"r{count}")
            fix.send("G", f"11=r{count}|41=n{count}|54={side}|40=2|38=6|44=10|")
        rig.turn(with_upkeep=chance.random() < 0.2)
        for pair in (one, two):
            pair.up ^= chance.random() < 0.1
            if chance.random() < 0.3:
                pair.take_in_flight()
        if chance.random() < 0.1:
            rig.crash()
    one.up = two.up = True
    rig.run_until_idle()
    assert Counter(each[11] for each in fix.inbox if each.get(150) != "F") == Counter(names)
    kinds = Counter(one.history["kind"].tolist() + two.history["kind"].tolist())
    fills = [each for each in fix.inbox if each.get(150) == "F"]
    assert len({each[17] for each in fills}) == len(fills) == 2 * kinds[EventKind.TRADE] > 200
    assert kinds[EventKind.ACCEPTED] == 400
    filled = Counter()
    for each in fills:
        filled[each[37]] += int(each[32])
        assert (int(each[14]), int(each[14]) + int(each[151])) == (filled[each[37]], int(each[38]))


def test_new_requests_do_not_hide_that_the_store_is_a_backup(tmp_path, rig, one):
    fix = rig.client()
    shutil.copytree(rig.folder, tmp_path / "backup")
    fix.order("a", "A", BUY, 1, 1)
    fix.expect("150=0")
    rig.folder, one.up = tmp_path / "backup", False
    fix.next_out = 2
    rig.crash()
    fix.order("b", "A", BUY, 1, 1)
    rig.turn()
    assert rig.router.caches[0].unanswered
    one.up = True
    with pytest.raises(TwinbookError, match="restored from a backup"):
        rig.crash()


def test_a_triggered_stop_limit_can_be_replaced(rig, one):
    fix = rig.client()
    fix.send("D", "11=a|55=A|54=1|38=5|40=4|99=10|44=9|")
    fix.expect("150=0|636=")
    one.order(1, "sell", 10, 1)
    one.order(2, "buy", 10, 1)
    fix.expect("150=D|636=Y")
    fix.send("G", "11=b|41=a|54=1|38=5|40=4|99=11|44=8|")
    fix.send("G", "11=c|41=a|54=1|38=5|40=4|99=10.0|44=8|")
    fix.expect("35=9|58=conflicting_terms", "11=c|150=5|44=8|636=Y")


def test_what_another_channel_gives_an_order_is_reported(rig, one):
    fix, copy = rig.client(), rig.client(role=KeyRole.DROP_COPY)
    fix.send("D", "11=a|55=A|54=1|38=5|40=3|99=10|59=6|432=20990101|")
    fix.expect("150=0")
    ours, later = {"account": "trader"}, START_NS + DAY
    one.order("a", action=Action.MODIFY, stop_price=11, **ours)
    one.order("a", action=Action.MODIFY, expires=later, **ours)
    fix.expect("150=D|99=11|432=20990101|126=", "150=D|432=|126=20270116-08:00:00.000")
    copy.inbox.clear()
    one.order(1, "buy", 5, 1, tif="aon", **ours)
    one.order(2, "buy", 5, 1, type="stop_limit", stop_price=6, tif="gtd", expires=later, **ours)
    one.order(3, "buy", None, 1, type="market", tif="ioc", **ours)
    copy.expect(
        "40=2|59=1|18=G|99=",
        "40=4|44=5|99=6|59=6|126=20270116-08:00:00.000",
        "40=1|44=|59=3",
        "40=1|150=4",
    )


def test_a_replace_cannot_seem_to_change_self_trade_prevention(rig):
    fix = rig.client()
    fix.order("a", "A", BUY, 5, 10, "2964=1|")
    fix.send("G", "11=b|41=a|54=1|38=4|40=2|2964=2|")
    fix.send("G", "11=c|41=a|54=1|38=4|40=2|2964=1|")
    fix.expect("150=0", "35=9|58=conflicting_terms", "150=5")


def test_an_exec_id_is_the_same_at_a_gateway_that_only_copies(tmp_path, rig, one, two):
    fix = rig.client()
    fix.order("a", "A", BUY, 5, 10)
    fix.expect("150=0")
    one.order("a", price=9, action=Action.MODIFY, account="trader")
    (restated,) = fix.expect("150=D|44=9")
    one.history["sender"], one.last_request = 0, 0
    one.up = False
    with closing(Rig(tmp_path / "second", one, two)) as second:
        copy = second.client(role=KeyRole.DROP_COPY)
        one.up = True
        copy.expect("150=0", f"150=5|17={restated[17]}")


def test_a_cl_ord_id_is_free_on_a_later_day_once_its_order_has_ended(rig):
    fix = rig.client()
    fix.order(1, "A", BUY, 1, 1, "59=3|")
    fix.order(2, "A", BUY, 1, 1, "59=1|")
    fix.expect("150=0", "150=4", "150=0")
    fix.order(1, "B", BUY, 1, 1)
    fix.expect("103=6")
    rig.pass_time(DAY_S)
    fix.send("D", "97=Y|11=1|55=B|54=1|38=1|40=2|44=1|")
    fix.order(1, "B", BUY, 1, 1)
    fix.order(2, "B", BUY, 1, 1)
    fix.expect("11=1|150=I|39=4", "11=2|103=6", "11=1|150=0")
    rig.crash()
    fix.send("H", "11=1|54=1|")
    fix.expect("55=B|39=0")


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_duplicate_is_noticed_in_any_order_and_after_a_crash(rig, is_saved):
    fix = rig.client()
    for name in (9, 10, 8, 10, 9):
        fix.order(name, "A", BUY, 1, 1)
    fix.expect("11=10|103=6", "11=9|103=6", "11=9|150=0", "11=10|150=0", "11=8|150=0")
    rig.turn(with_upkeep=is_saved)
    rig.crash()
    for name in (10, 8, 7, 11, 11):
        fix.order(name, "B", BUY, 1, 1)
    fix.expect("11=10|103=6", "11=8|103=6", "11=11|103=6", "11=7|150=0", "11=11|150=0")


def test_only_what_ended_long_ago_is_purged(rig, two):
    fix, names = rig.client(), ("old", "recent", "live", "waiting")
    for name in names[:3]:
        fix.order(name, "B", BUY, 1, 1, "59=1|")
    fix.send("F", "11=c1|41=old|54=1|")
    rig.run_until_idle()
    rig.pass_time(2 * DAY_S)
    fix.send("F", "11=c2|41=recent|54=1|")
    rig.run_until_idle()
    rig.pass_time(-2 * DAY_S)
    two.up = False
    fix.order("waiting", "B", BUY, 1, 1)
    rig.turn(with_upkeep=True)
    rig.pass_time((KEEP_DAYS + 1) * DAY_S)
    rig.router.purge()
    fix.inbox.clear()
    for name in names:
        fix.send("H", f"11={name}|54=1|")
    fix.expect("39=8|103=5", "39=4", "39=0", "39=A")


def test_cl_ord_ids_that_were_saved_in_runs_are_found_and_purged_like_others(rig):
    fix, count = rig.client(), 2 * RUN_IDS + 1
    for name in range(count):
        fix.order(name, "B", BUY, 1, 1, f"59={1 if name in (0, 5, RUN_IDS) else 3}|")
    rig.run_until_idle()
    rig.turn(with_upkeep=True)
    rig.crash()
    fix.inbox.clear()
    for name in (*range(count), "05", count):
        fix.send("H", f"11={name}|54=1|")
    fix.expect(*(f"11={name}|103=" for name in range(count)), "103=5", "103=5")

    rig.pass_time(2 * DAY_S)
    fix.order(7, "B", BUY, 7, 1, "59=1|")
    fix.send("F", "11=c|41=5|54=1|")
    fix.expect("150=0", "150=4")
    rig.turn(with_upkeep=True)
    rig.pass_time((KEEP_DAYS - 1) * DAY_S)
    rig.router.purge()
    for name in (0, 1, 5, 7, RUN_IDS, count - 1):
        fix.send("H", f"11={name}|54=1|")
    fix.expect("39=0", "103=5", "39=4", "39=0|38=7", "39=0", "103=5")


@pytest.mark.parametrize("seed", range(3))
def test_live_orders_outlast_crashes_while_their_log_stays_short(rig, monkeypatch, seed):
    monkeypatch.setattr(order_log, "SPARE_ENTRIES", 4)
    fix, chance, live = rig.client(), random.Random(seed), {}
    for step in range(300):
        name, qty = chance.choice([*live, None, None]), chance.randint(1, 99)
        if name is None and len(live) < 8:
            fix.order(step, "B", BUY, qty, 1)
            live[step] = qty
        elif name is not None and chance.random() < 0.3:
            fix.send("F", f"11={step}|41={name}|54=1|")
            del live[name]
        elif name is not None:
            fix.send("G", f"11={step}|41={name}|54=1|40=2|38={qty}|")
            live[name] = qty
        rig.turn(with_upkeep=step % 5 == 0)
        if chance.random() < 0.05:
            rig.crash()
    rig.run_until_idle()
    rig.turn(with_upkeep=True)
    rig.crash()
    cache = rig.router.caches[1]
    assert {int(each.id): each.leaves for each in cache.by_number.values()} == live
    assert len([*rig.store.order_log(cache.number)]) <= 3 * len(live) + 4

"""Several sessions for an account, and one session for several accounts."""

import pytest

from tests.gateway.fix.rig import RUN
from twinbook.gateway.fix.session_table import MAX_SESSIONS
from twinbook.gateway.pacing import FIRST_WINDOW
from twinbook.replication.access.keys import KeyRole
from twinbook.replication.access.rate_limits import RateLimits

BUY, SELL = 1, 2


@pytest.fixture
def rig(two_partitions):
    return two_partitions


def is_refused(client):
    return client.connection.session is None and not client.output


@pytest.mark.parametrize("name", ["7", "x" * 64])
def test_each_session_of_an_account_has_its_own_cl_ord_ids_and_reports(rig, name):
    first, desk = rig.client(), rig.client(name="desk")
    copies = [rig.client(role=KeyRole.DROP_COPY, name=each) for each in ("trader", "risk")]
    first.order(name, "A", BUY, 1, 10)
    desk.order(name, "A", BUY, 2, 11)
    first.expect(f"56=trader|11={name}|150=0|38=1")
    desk.expect(f"56=desk|1=trader|11={name}|150=0|38=2")
    rig.crash()
    rig.pairs[0].order("hit", "sell", 11, 1)
    desk.expect(f"11={name}|150=F|151=1")
    desk.send("F", f"11=cancel|41={name}|55=A|54=1|")
    desk.expect("11=cancel|150=4|38=2")
    desk.send("q", "11=all|530=7|")
    desk.expect("35=r|533=1")
    first.expect(f"11={name}|150=4|38=1")
    for copy in copies:
        copy.expect("150=0|38=1", "150=0|38=2", "150=F|797=Y", "150=4|38=2", "150=4|38=1")


def test_one_session_trades_for_each_account_of_its_key(rig):
    fix, copy = rig.client(more=["fund"]), rig.client("fund", KeyRole.DROP_COPY)
    both = rig.client(role=KeyRole.DROP_COPY, name="risk", more=["fund"])
    fix.order("own", "A", BUY, 1, 9)
    fix.order("theirs", "A", BUY, 2, 10, "1=fund|")
    fix.order("not", "A", BUY, 2, 10, "1=other|")
    fix.expect("11=not|150=8|103=15|1=other", "11=own|1=trader", "11=theirs|1=fund")
    rig.crash()
    fix.send("F", "11=wrong|41=theirs|1=trader|55=A|54=1|")
    fix.send("G", "11=more|41=theirs|55=A|54=1|40=2|38=3|")
    fix.expect("35=9|11=wrong|1=fund", "150=5|1=fund|38=3")
    fix.send("q", "11=one|530=7|1=trader|")
    fix.expect("11=own|150=4", "35=r|533=1")
    fix.send("q", "11=all|530=1|55=A|")
    fix.expect("11=more|150=4|1=fund", "35=r|533=1")
    copy.expect("150=0|1=fund", "150=5", "150=4")
    both.expect("1=trader", "1=fund", "150=5", "150=4|1=trader", "150=4|1=fund")


def test_limits_and_pacing_count_against_the_account_of_the_order(rig):
    rig.limits = RateLimits(rates={"fund": 2})
    rig.crash()
    fix = rig.client(more=["fund", "other"])
    for number in range(3):
        fix.order(f"f{number}", "A", BUY, 1, 9, "1=fund|")
    fix.order("own", "A", BUY, 1, 9)
    fix.expect("11=f2|58=rate_limit", "11=f0", "11=f1", "11=own|150=0")
    fix.send("F", "11=cancel|41=f0|55=A|54=1|")
    fix.expect("35=9|58=rate_limit")

    rig.router.paced, rig.pairs[0].up = list(rig.router.pacers.values()), False
    for account in ("other", "trader"):
        for number in range(FIRST_WINDOW):
            fix.order(f"{account}{number}", "A", BUY, 1, 9, f"1={account}|")
    fix.order("waits", "A", BUY, 1, 9, "1=other|")
    rig.turn()
    assert len(rig.router.caches[0].unanswered) == 2 * FIRST_WINDOW and fix.connection.is_held_up


def test_the_fast_path_keeps_accounts_and_sessions_apart(rig):
    fix, desk = rig.client(more=["fund"]), rig.client(name="desk")
    accounts = ["trader", "fund"] * RUN
    for number, account in enumerate(accounts):
        fix.order(number, "A", BUY, 1, 9, f"1={account}|")
        desk.order(number, "A", BUY, 1, 9)
    fix.expect(*(f"11={number}|150=0|1={each}" for number, each in enumerate(accounts)))
    desk.expect(*["150=0|1=trader"] * len(accounts))
    assert fix.fast_orders and desk.fast_orders


def test_no_key_reads_a_session_of_an_account_that_it_does_not_allow(rig):
    broker = rig.client(more=["fund"])
    broker.order("a", "A", BUY, 1, 9, "1=fund|")
    broker.expect("150=0")
    broker.hang_up()
    rig.clients.clear()
    rig.crash()
    assert is_refused(rig.client())
    own = rig.client("fund")
    own.send("H", "11=a|55=A|54=1|")
    own.expect("150=I|103=5")
    assert is_refused(rig.client("other", name="fund"))


def test_an_account_has_a_bounded_number_of_sessions(rig):
    limit = MAX_SESSIONS[KeyRole.DROP_COPY]
    clients = [rig.client(role=KeyRole.DROP_COPY, name=f"n{each}") for each in range(limit + 1)]
    assert [is_refused(each) for each in clients] == [False] * limit + [True]
    assert not is_refused(rig.client(role=KeyRole.DROP_COPY))
    assert is_refused(rig.client(name="x" * 65))

"""When a query is answered, and who waits for it, on the simulator."""

import numpy as np

from tests.engine.venues import batch
from tests.replication.scenarios import quiet_pair
from twinbook.engine.records import Side
from twinbook.engine.state.rows import OrderFacts
from twinbook.replication.messages.queries import Query, Subject
from twinbook.replication.sequencer import query_server


def ask(trader):
    inquiry = trader.session.ask(Query(Subject.ORDERS))
    trader.soon()
    return inquiry


def test_a_page_waits_for_the_output_gate():
    cluster = quiet_pair(stall_timeout_s=60)
    trader, primary = cluster.traders[0], cluster.nodes["a"].logic.primary
    released = primary.released
    primary.output_gate.limit = lambda *_: released
    trader.session.submit(batch(account=0, id=999_999, side=Side.BUY, price=1, qty=1))
    trader.soon()
    cluster.expect(lambda: primary.journaled.matched > released, "the order should be matched")
    inquiry = ask(trader)
    cluster.clock.run(0.3)
    assert inquiry.pages == []
    del primary.output_gate.limit
    cluster.expect(lambda: inquiry.is_over, "the answer should come")
    assert 999_999 in np.frombuffer(inquiry.pages[0].rows, OrderFacts.dtype)["id"]


def test_a_query_is_answered_while_trading_is_halted():
    cluster = quiet_pair(may_go_alone=False)
    cluster.nodes["b"].kill()
    cluster.expect(lambda: cluster.nodes["a"].logic.primary.halted, "trading should halt")
    inquiry = ask(cluster.traders[0])
    cluster.expect(lambda: inquiry.is_over, "the answer should come")
    assert len(inquiry.pages) == 1


def test_an_account_that_has_used_its_budget_waits_and_the_others_do_not(monkeypatch):
    monkeypatch.setattr(query_server, "PAGE_OVERHEAD_US", query_server.ACCOUNT_BUDGET_US // 10)
    cluster = quiet_pair()
    greedy, modest = cluster.traders
    many = [ask(greedy) for _ in range(40)]
    cluster.clock.run(0.5)
    one = ask(modest)
    greedy.session.submit(batch(account=0, id=999_999, side=Side.BUY, price=1, qty=1))
    greedy.soon()
    cluster.expect(lambda: one.is_over and not greedy.session.unanswered, "both should be answered")
    assert 3 <= sum(each.is_over for each in many) <= 12
    cluster.expect(lambda: many[-1].is_over, "the rest should be answered in the end")

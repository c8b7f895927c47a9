"""Commands of very many reports, through the acceptor as a process."""

import pytest

from tests.gateway.fix.peers import FixVenue, trader_of
from tests.gateway.gateways import GATEWAY
from tests.gateway.web.users import flood

BUY, SELL = 1, 2
IOC = "59=3|"
RATE = 100


@pytest.fixture
def scratch(tmp_path, request):
    with FixVenue(tmp_path, accounts=("other", "maker")) as scratch:
        scratch.edit("", "[failover]\ntimeout_ms = 5000")
        scratch.edit("", getattr(request, "param", ""))
        scratch.start_all()
        yield scratch


def sweep_beside_another(scratch, fix, icebergs, slices):
    """Return the sweep's first report, and that of another account's later order."""
    flood(scratch, "maker", icebergs, side="sell", price=95, qty=slices, display_qty=1)
    with trader_of(scratch, "other") as other:
        other.log_on()
        fix.log_on()
        fix.order("sweep", BUY, icebergs * slices, 95)
        accepted = fix.expect("11=sweep|150=0")
        other.order("meanwhile", BUY, 1, 1, IOC)
        return accepted, other.expect("11=meanwhile|150=0")


def test_a_sweep_that_is_not_read_takes_little_memory_and_holds_up_nobody(scratch):
    before = scratch.peak_bytes()
    with trader_of(scratch) as fix:
        sweep_beside_another(scratch, fix, 5, 100_000)
        assert scratch.peak_bytes() - before < 80 * 2**20  # the events alone are 128 MB
        fix.send("H", "11=sweep|55=DEMO|54=1|")
        while (report := fix.receive())[150] != "I":
            pass
        assert int(report[14]) < 500_000  # so most of its reports had not been made


def test_a_crash_among_a_sweeps_reports_loses_and_repeats_none(scratch):
    count, by_number = 40_000, {}
    with trader_of(scratch) as fix:
        accepted, meanwhile = sweep_beside_another(scratch, fix, 1, count)
        scratch.kill(GATEWAY)
        scratch.start_gateway()
        logon = fix.log_on()
        fix.send("2", f"7={int(accepted[34]) + 1}|16={logon[34]}|")
        while len(by_number) < count:
            if (report := fix.receive())[35] == "8":
                assert by_number.setdefault(int(report[34]), report) is report
        fix.order("last", BUY, 1, 1, IOC)
        while (report := fix.receive())[35] == "4":
            pass
        report.has("11=last|150=0")
    fills = [by_number[number] for number in sorted(by_number)]
    assert [int(each[14]) for each in fills] == list(range(1, count + 1))
    assert int(logon[34]) < count and meanwhile[52] < fills[-1][52]


def test_a_long_mass_cancel_counts_every_order_and_keeps_its_place(scratch):
    flood(scratch, "trader", 60_000)
    with trader_of(scratch) as fix:
        fix.log_on()
        fix.order("rests", BUY, 1, 1)
        fix.send("q", "11=all|530=7|")
        fix.order("after", BUY, 1, 1)
        for expected in ("11=rests|150=0", "11=rests|150=4", "35=r|533=60001", "11=after|150=0"):
            fix.expect(expected)


@pytest.mark.parametrize("scratch", [f"[limits.accounts]\ntrader = {RATE}"], indirect=True)
def test_an_iceberg_beyond_the_rate_limit_delays_its_own_account_alone(scratch):
    with trader_of(scratch) as fix, trader_of(scratch, "other") as other:
        fix.log_on()
        other.log_on()
        fix.order("ice", SELL, 3 * RATE, 95, "111=1|")
        fix.order("next", BUY, 1, 1)
        fix.expect("11=ice|150=0")
        other.order("meanwhile", BUY, 1, 1)
        assert int(other.expect("150=0")[37]) < int(fix.expect("11=next|150=0")[37])

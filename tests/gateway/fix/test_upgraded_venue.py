"""A session and an order that release 0.1.0 stored, through the upgrade of their venue."""

from pathlib import Path

import pytest

from tests.command_line import run
from tests.gateway.fix.peers import trader_of
from tests.releases.test_stored import reopened, stored  # noqa: F401

TRAILING_STOP = "55=DEMO|54=2|38=1|40=P|18=a|211=-1|"


@pytest.fixture
def release():
    return Path(__file__).parents[2] / "releases/0.1.0"


def test_the_new_rules_work_once_the_venue_is_upgraded_with_no_restart(reopened):  # noqa: F811
    reopened.start_all()
    with trader_of(reopened) as fix, reopened.venue.connect(["other"]) as other:
        fix.next_out = 4
        fix.log_on()
        other.cancel("native")
        other.submit(1, "buy", "11", 2)
        fill = fix.expect("11=by-fix|150=F|38=5|14=2|151=3")
        fix.send("D", f"11=early|{TRAILING_STOP}")
        assert "`twinbook admin upgrade`" in fix.expect("150=8|103=11")[58]

        run("admin", "upgrade", "-c", reopened.config)
        run("admin", "bust", fill[527], "-c", reopened.config)
        fix.expect(f"11=by-fix|150=H|19={fill[17]}|38=3|14=0|151=3")
        fix.send("D", f"11=in-time|{TRAILING_STOP}")
        fix.expect("11=in-time|150=0|211=-1")

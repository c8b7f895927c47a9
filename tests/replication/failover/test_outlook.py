"""Whether a failover would work, for each state of a pair."""

from dataclasses import replace

import pytest

from twinbook.replication.failover.outlook import verdict, why_no_failover
from twinbook.replication.messages.admin import Status

A = Status("a", "primary", 3, in_sync=True)
B = Status("b", "standby", 3, in_sync=True, can_take_over=True)
UNFIT = replace(B, can_take_over=False, takeover_faults=["its disk is nearly full"])


@pytest.mark.parametrize(
    ("pair", "reason"),
    [
        ([B, A], ""),
        ([replace(A, takeover_faults=["no fence"]), B], ""),
        ([A], "a has no standby"),
        ([A, UNFIT], "on b, its disk is nearly full"),
        ([Status("a", "down"), UNFIT], "on b, its disk is nearly full"),
        ([Status("a", "down"), B], "no primary answers"),
        ([A, Status("b", "down")], "b does not answer at its client port"),
        ([replace(A, in_sync=False), B], "b is not in sync"),
        ([A, replace(B, epoch=2)], "b is not in sync"),
        ([A, replace(B, can_take_over=False)], "b has not confirmed that it can take over"),
    ],
)
def test_the_first_obstacle_is_named(pair, reason):
    assert why_no_failover(pair).partition(":")[0] == reason


def test_a_standby_that_makes_no_trials_is_not_said_to_fail():
    assert verdict(why_no_failover([A, replace(B, can_take_over=False)])).startswith("may not")
    assert verdict(why_no_failover([A, UNFIT])).startswith("would NOT")


def test_with_no_witness_the_command_is_named():
    pair = [A, replace(B, can_take_over=False)]
    assert "`twinbook promote b`" in why_no_failover(pair, has_witness=False)

"""Rate limits by weight, and the pace of heavy work."""

import pytest

from twinbook.replication.access.rate_limits import RateLimits
from twinbook.replication.sequencer.throttle import SLOW_PER_SECOND, UNLIMITED, Throttle


def test_a_connection_may_send_what_its_emptiest_bucket_holds():
    throttle = Throttle(RateLimits(1000, {"small": 10}))
    assert throttle.allowance(["big", "small"], True, 0.0) == (10, 0.0)
    throttle.charge("small", True, commands=1, weight=30, now=0.0)
    assert throttle.allowance(["big", "small"], True, 0.0) == (0, pytest.approx(2.0))
    assert throttle.allowance(["big"], True, 0.0) == (1000, 0.0)
    assert throttle.allowance(["small"], False, 0.0) == (10, 0.0)


@pytest.mark.parametrize(("readers_lag", "wait_s"), [(False, 0.2), (True, 10)])
def test_heavy_work_is_paid_off_slowly_while_readers_lag(readers_lag, wait_s):
    throttle = Throttle(RateLimits())
    throttle.charge_heavy("heavy", 11 * SLOW_PER_SECOND)
    throttle.advance(0.9 * wait_s, readers_lag)
    assert throttle.allowance(["heavy"], True, 0.9 * wait_s)[0] == 0
    assert throttle.allowance(["other"], True, 0.9 * wait_s)[0] == UNLIMITED
    throttle.advance(1.2 * wait_s, readers_lag)
    assert throttle.allowance(["heavy"], True, 1.2 * wait_s)[0] == UNLIMITED
    assert not throttle.has_debts

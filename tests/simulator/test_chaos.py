"""Random faults find nothing in the real code, and do find each safeguard's absence."""

from collections import Counter
from dataclasses import replace

import pytest

from tests.simulator.chaos import TRADED, FaultSchedule, run_seed
from tests.simulator.cluster import Cluster
from twinbook.replication.failover.clock import VenueClock
from twinbook.replication.failover.membership import Membership
from twinbook.replication.roles.gates import InputGate, OutputGate
from twinbook.replication.roles.replica_shipper import ReplicaShipper
from twinbook.replication.roles.standby import Standby
from twinbook.replication.sequencer.senders import Sender

SEEDS_PER_TEST = 50


@pytest.mark.parametrize("first", range(0, 250, SEEDS_PER_TEST))
def test_random_faults_lose_nothing_and_trading_resumes(first):
    outcomes = Counter()
    for seed in range(first, first + SEEDS_PER_TEST):
        print("seed", seed)
        outcomes[run_seed(seed)] += 1
    assert outcomes[TRADED] > 0.8 * SEEDS_PER_TEST


def test_a_seed_repeats_exactly():
    def history(seed):
        cluster = Cluster(seed)
        FaultSchedule(cluster).run()
        seen = [events.tobytes() for trader in cluster.traders for events in trader.seen]
        return seen, cluster.witness.record, cluster.clock.random.random()

    assert history(7) == history(7) != history(8)


def match_without_the_standby(gate, trusts_memory, standby_held):
    return gate._journaled.synced


def release_without_the_standbys_digest(gate, input_limit, standby_verified):
    return gate._journaled.matched


def go_alone_without_swapping(membership, standby, released, swap=Membership.set_standby):
    if standby:
        swap(membership, standby, released)
    else:
        membership.record = replace(membership.record, standby=None)
        membership.may_promote = None


def sequence_every_retry(sender, records, first_request):
    sender.last_request = first_request - 1
    return records


def give_way_to_any_primary(standby, start):
    pass


def ship_the_whole_journal(shipper, epoch, rules_version, span, step=ReplicaShipper.step):
    step(shipper, epoch, rules_version, range(span.start, shipper._journaled.tip.seq + 1))


def trust_the_wall_clock(clock):
    return clock._env.wall_time


@pytest.mark.parametrize(
    ("owner", "safeguard", "broken", "finding"),
    [
        (InputGate, "limit", match_without_the_standby, "input gate"),
        (OutputGate, "limit", release_without_the_standbys_digest, "output gate"),
        (Membership, "set_standby", go_alone_without_swapping, "two primaries released"),
        (Sender, "unsequenced", sequence_every_retry, "a request ran twice"),
        (Standby, "_check_start", give_way_to_any_primary, "gave up what it knew was released"),
        (ReplicaShipper, "step", ship_the_whole_journal, "holds a frame that was not released"),
        (VenueClock, "now", trust_the_wall_clock, "a wrong time was journaled"),
    ],
)
def test_the_simulator_finds_a_broken_safeguard(monkeypatch, owner, safeguard, broken, finding):
    monkeypatch.setattr(owner, safeguard, broken)
    # Among faults of all kinds, hardly one seed in hundreds leads from an old copy.
    only_fault = "old_witness_for_a_stale_node" if owner is Standby else None
    findings = []
    for seed in range(300, 600) if only_fault else range(300):
        try:
            run_seed(seed, only_fault)
        except AssertionError as error:
            findings.append(str(error))
            if finding in str(error):
                break
    assert any(finding in each for each in findings), findings


def test_a_tail_that_was_never_released_is_given_up_after_pruning_too():
    assert run_seed(1256) == TRADED


def test_a_right_clock_just_behind_the_journal_is_not_passed_over_for_a_wrong_one():
    assert run_seed(6172) == TRADED

"""Venues of several partitions: their settings, their nodes, and reading their journals."""

import json
import os
import subprocess
import sys

import pytest

from tests.command_line import run
from tests.etcd import require_etcd
from tests.forking import ForkedVenue
from tests.ops.pairs import LONG_TIMEOUTS, connect, keep_one_node_each
from twinbook.engine.errors import InputError
from twinbook.engine.model.catalog import Instrument, Leg, Step
from twinbook.ops.bench.pair import measure_pair
from twinbook.ops.drill import etcd
from twinbook.ops.harness.workload import Workload
from twinbook.ops.node import wiring
from twinbook.ops.settings.template import create_venue, demo_instruments
from twinbook.ops.settings.venue import load_venue

SPREAD = """
[[instruments]]
symbol = "S"
tick = "0.01"
legs = [{{ symbol = "{}", ratio = 1 }}, {{ symbol = "{}", ratio = -1 }}]
"""
NODE = '\n[[nodes]]\nname = "c"\ndata = "c"\nclients = 1\nreplication = 2\nheartbeat = 3\n'
OUTRIGHT = '\n[[instruments]]\nsymbol = "X"\ntick = 1\n'


def with_more(path, text):
    path.write_text(path.read_text() + text)
    return load_venue(path)


def symbols(settings):
    return {
        pair.partition: [each.symbol for each in pair.instruments] for pair in settings.partitions
    }


@pytest.fixture
def config(tmp_path):
    return create_venue(tmp_path, [Instrument.of(each, "0.01") for each in "ABCD"], 7400, 2)


def test_a_spread_goes_with_its_legs(config):
    settings = with_more(config, SPREAD.format("B", "D"))
    assert symbols(settings) == {"p1": ["A", "C"], "p2": ["B", "D", "S"]}
    assert len({settings.id, *(each.id for each in settings.partitions)}) == 3
    assert settings.peer_of("p2-b").name == "p2-a"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (SPREAD.format("A", "B"), "S cannot trade across partitions.*A is in p1, B is in p2"),
        (SPREAD.format("A", "C") + 'partition = "p2"', "C is in p1, the spread is in p2"),
        (OUTRIGHT, "the partitions are p1, p2; X needs one"),
        (OUTRIGHT + 'partition = "p3"', "X is in p3, which has no nodes"),
        (OUTRIGHT + 'partition = "a/b"', r"instruments\[5\].partition: must be up to 16"),
        (NODE + 'partition = "p3"', "none is in the partition p3"),
        (NODE + 'partition = "p1"', "one or two, but p1 has 3"),
    ],
)
def test_a_faulty_partitioning_is_refused_with_the_reason(config, text, fault):
    with pytest.raises(InputError, match=fault):
        with_more(config, text)


def test_a_venue_that_gains_a_partition_keeps_its_identity(tmp_path):
    path = create_venue(tmp_path, demo_instruments(), 7400)
    (before,) = load_venue(path).partitions
    after = with_more(path, f'{NODE}partition = "new"{OUTRIGHT}partition = "new"')
    assert symbols(after) == {"main": ["DEMO"], "new": ["X"]}
    assert after.partitions[0].id == before.id == after.id != after.partitions[1].id


def test_init_keeps_legs_together_and_needs_a_symbol_for_each_partition(tmp_path):
    outrights = [Instrument.of(each, 1) for each in "ABC"]
    spread = Instrument("S", Step.of(1), Step.of(1), (Leg("A", 1), Leg("B", -1)))
    settings = load_venue(create_venue(tmp_path / "v", [*outrights, spread], 7400, 2))
    assert symbols(settings) == {"p1": ["A", "B", "S"], "p2": ["C"]}
    result = run("init", tmp_path / "w", "--partitions", 2, "--symbol", "A:1", status=2)
    assert "at least 2 symbols" in result.stderr and not (tmp_path / "w").exists()


def test_a_core_that_is_not_there_is_refused(config):
    config.write_text(config.read_text().replace('data = "p1-a"', 'data = "p1-a"\ncore = 99999'))
    assert (
        "names core 99999, but may use only" in run("node", "p1-a", "-c", config, status=2).stderr
    )


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    """Two pairs under etcd, which have traded in turn. The first node is pinned."""
    require_etcd()
    with ForkedVenue(tmp_path_factory.mktemp("traded"), partitions=2) as scratch:
        etcd.serve(scratch)
        scratch.edit("", LONG_TIMEOUTS)
        scratch.edit('data = "p1-a"', f'data = "p1-a"\ncore = {max(os.sched_getaffinity(0))}')
        scratch.start(*scratch.nodes)
        scratch.wait_until_paired()
        with connect(scratch) as client:
            for id, side in enumerate(["buy", "buy", "sell", "sell"]):
                client.submit(f"o{id}", side, 10, 2 - id // 2, symbol=f"DEMO{2 - id % 2}")
            client.process(Workload(6000, symbols=2).commands())
        yield scratch


def test_every_thread_of_a_pinned_node_keeps_to_its_core(traded):
    threads = os.listdir(f"/proc/{traded.processes['p1-a'].pid}/task")  # noqa: PTH208
    assert {core for each in threads for core in os.sched_getaffinity(int(each))} == {
        max(os.sched_getaffinity(0))
    }
    assert os.sched_getaffinity(traded.processes["p2-a"].pid) == os.sched_getaffinity(0)


PINNING = """
import os, sys, threading
from twinbook.ops.node import wiring
from twinbook.ops.settings.venue import load_venue
thread = threading.Thread(target=threading.Event().wait, daemon=True)
thread.start()
wiring.pin_to_core(load_venue(sys.argv[1]).node("p1-a"))
print(*os.sched_getaffinity(thread.native_id))
"""


def test_a_thread_that_started_before_pinning_keeps_to_the_core_too(traded):
    cores = subprocess.check_output([sys.executable, "-c", PINNING, traded.config], text=True)
    assert cores == f"{max(os.sched_getaffinity(0))}\n"


def test_replay_merges_journals_by_time(traded, tmp_path):
    folders = [traded.folder / "p1-a", traded.folder / "p2-a"]
    merged = run("replay", *folders).rows
    assert [(row["partition"], row["id"]) for row in merged[:3]] == [
        ("p2", "o0"),
        ("p1", "o1"),
        ("p2", "o2"),
    ]
    alone = [
        {"partition": name} | row
        for name, folder in zip(("p1", "p2"), folders, strict=True)
        for row in run("replay", folder).rows
    ]
    assert merged == sorted(alone, key=lambda row: int(row["time"])) and len(merged) > 6000

    lines = run("replay", traded.folder, "--format", "jsonl", "--symbol", "DEMO2").stdout
    assert {json.loads(line)["partition"] for line in lines.splitlines()} == {"p2"}
    life = run("replay", *folders, "--view", "life", "--order", "o1").rows
    assert [(row["partition"], row["event"]) for row in life][:2] == [
        ("p1", "accepted"),
        ("p1", "trade"),
    ]
    depth = run("replay", *folders, "--view", "depth", "--levels", 1).rows
    assert {(row["partition"], row["symbol"]) for row in depth} == {
        ("p1", "DEMO1"),
        ("p2", "DEMO2"),
    }

    parquet = pytest.importorskip("pyarrow.parquet")
    run("replay", *folders, "--view", "trades", "--out", tmp_path / "trades.parquet")
    trades = [row["partition"] for row in merged if row["event"] == "trade"]
    assert parquet.read_table(tmp_path / "trades.parquet")["partition"].to_pylist() == trades


def test_a_merge_refuses_what_has_no_meaning_across_partitions(traded):
    first, standby, second = (traded.folder / name for name in ("p1-a", "p1-b", "p2-a"))
    assert "same partition" in run("replay", first, standby, status=2).stderr
    assert "--until-time" in run("replay", first, second, "--until", 5, status=2).stderr
    assert "no instrument 'Z'" in run("replay", first, second, "--symbol", "Z", status=2).stderr


def test_a_venues_backup_holds_every_partition(traded, tmp_path):
    copies = json.loads(run("backup", traded.folder, tmp_path / "copy", "--json").stdout)
    assert [each["partition"] for each in copies["partitions"]] == ["p1", "p2"]
    results = run("replay", *(each["folder"] for each in copies["partitions"]), "--verify").stdout
    assert [line[:3] for line in results.splitlines()] == ["p1:", "p2:"]


def test_each_partition_has_its_own_record_in_etcd_and_switches_over_alone(traded):
    def epochs():
        return [wiring.make_witness(each).read().epoch for each in traded.venue.settings.partitions]

    assert epochs() == [1, 1]
    run("promote", "p2-b", "-c", traded.config)
    assert traded.wait_until_paired("p2") == ("p2-b", "p2-a") and epochs() == [1, 2]
    assert json.loads(run("drill", "switchover", "-c", traded.config, "-y", "--json").stdout)[
        "passed"
    ]
    assert epochs() == [2, 3]


def test_the_venue_benchmark_checks_every_partition(config):
    flow = Workload(5000, symbols=4).commands()
    figures = measure_pair(load_venue(config).catalog(), [flow], "memory", partitions=2)
    assert figures["commands"] == 5000 and figures["events"] > 2500


def test_ten_thousand_instruments_in_four_partitions_trade_snapshot_and_restore(tmp_path):
    names = [f"S{number}" for number in range(10_000)]
    with ForkedVenue(tmp_path, [Instrument.of(name, "0.01") for name in names], 4) as scratch:
        keep_one_node_each(scratch)
        scratch.start(*scratch.nodes)

        def send(side, qty):
            lines = (f"{name},{side}{name},{side},10,{qty}\n" for name in names)
            text = "".join(["symbol,id,side,price,qty\n", *lines])
            return run("send", "-", "-c", scratch.config, "--timeout", 120, input=text).rows

        assert {row["symbol"] for row in send("sell", 3)} == set(names)
        assert run("snapshot", "take", "-c", scratch.config).stdout.count("Snapshot of") == 4
        before = scratch.wait_until_caught_up()
        assert [(each.resting_orders, each.disagreements) for each in before] == [(2500, [])] * 4
        scratch.kill(*scratch.nodes)
        scratch.start(*scratch.nodes)
        trades = [row for row in send("buy", 1) if row["event"] == "trade"]
        assert {(row["symbol"], row["maker_id"]) for row in trades} == {
            (name, f"sell{name}") for name in names
        }
        for was, now in zip(before, scratch.venue.statuses(), strict=True):
            assert now.snapshot_seq == was.snapshot_seq > 5000

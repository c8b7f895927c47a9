"""Uses every library of an installed twinbook, as its users would. It needs no test tools."""

import io
import runpy
import shutil
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pyarrow.parquet
import requests
import typer

from twinbook.cli.main import app
from twinbook.ops.drill import etcd
from twinbook.ops.harness.scratch_venue import ScratchVenue

ROOT = Path(__file__).resolve().parent.parent


def twinbook(*arguments: object) -> None:
    """Run the installed command, which must succeed."""
    program = Path(sys.executable).with_name("twinbook")
    subprocess.run([program, *map(str, arguments)], check=True)


def show_help(command: Any, *words: str) -> None:
    """Show the help of a command, and of each command below it."""
    with redirect_stdout(io.StringIO()) as shown:
        status = app([*words, "--help"], prog_name="twinbook", standalone_mode=False)
    assert status == 0 and "Usage" in shown.getvalue(), words
    for name, each in getattr(command, "commands", {}).items():
        show_help(each, *words, name)


def restart_from_a_snapshot(pair: ScratchVenue) -> None:
    """Kill both nodes after a snapshot, and check that they come back with the same state."""
    pair.start("a", "b")
    pair.wait_until_paired()
    with pair.venue.connect(["trader"]) as client:
        client.submit("in-the-snapshot", "sell", 10, 5)
        twinbook("snapshot", "take", "-c", pair.config)
        client.submit("after-it", "sell", 11, 5)
        pair.kill("a", "b")
        pair.start("a", "b")
        pair.wait_until_paired()
        assert len(client.submit("takes-both", "buy", 11, 10)) == 3
    a, b = pair.wait_until_caught_up()
    assert a.state_hash == b.state_hash and a.snapshot_seq > 0 and b.snapshot_seq > 0


def use_the_gateway(pair: ScratchVenue) -> None:
    """Enter an order over HTTP, and read the book and the metrics."""
    pair.start("gateway")
    origin = f"http://{pair.venue.settings.gateway('gateway').http}"
    with requests.Session() as session:
        session.trust_env = False
        session.headers["Authorization"] = f"Bearer {pair.venue.key_of('trader')}"

        def answers(path: str) -> bool:
            try:
                return session.get(origin + path).ok
            except requests.ConnectionError:
                return False

        pair.wait(lambda: answers("/healthz"), "the gateway")
        order = {"id": "web", "side": "buy", "price": "1", "qty": "1"}
        assert "accepted" in session.post(f"{origin}/v1/orders", json=order).text
        assert answers("/metrics")
        metrics = session.get(f"http://{pair.venue.settings.node('a').metrics}/metrics")
        assert "twinbook_node_epoch" in metrics.text


def export_trades(pair: ScratchVenue) -> None:
    """Replay the journal to a Parquet file and to a compressed one."""
    for name in ("trades.parquet", "trades.csv.zst"):
        twinbook("replay", pair.folder / "a", "--view", "trades", "--out", name)
    assert pyarrow.parquet.read_table("trades.parquet").num_rows == 2


def main() -> None:
    """Work in the current folder."""
    show_help(typer.main.get_command(app))
    twinbook("demo")
    with ScratchVenue(Path("venue").resolve()) as pair:
        if shutil.which("etcd"):
            etcd.serve(pair)
        restart_from_a_snapshot(pair)
        use_the_gateway(pair)
        twinbook("status", "-c", pair.config)
        twinbook("doctor", "-c", pair.config)
        export_trades(pair)
    plots = runpy.run_path(str(ROOT / "benchmarks/plots.py"))
    plots["draw_throughput"]({"flow": {"pin": 1e6}}, Path("throughput.png"))
    print("The lower bounds work.")


if __name__ == "__main__":
    main()

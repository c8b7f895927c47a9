"""The audit in `examples/` runs."""

import runpy
import sys

from tests.conftest import ROOT
from tests.journal.journals import Recorder

AUDIT = """\
Trade 2: 3 ACME @ 100.50, at 2027-01-15 08:00:04+00:00
The book before command 9:
  sell 5 @ 100.50: ann's s2
  sell 5 @ 100.25: ann's s1
  buy  2 @ 99.00: bob's b0
What happened:
  accepted 8 @ 101.00
  trade 5 @ 100.25 with ann's s1
  trade 3 @ 100.50 with ann's s2
With a limit of 100.25:
  accepted 8 @ 100.25
  trade 5 @ 100.25 with ann's s1
  cancelled 3 @ 100.25 (unfilled)
With a limit of 100.50:
  accepted 8 @ 100.50
  trade 5 @ 100.25 with ann's s1
  trade 3 @ 100.50 with ann's s2
"""


def test_a_disputed_trade_is_found_shown_and_tried_again(tmp_path, monkeypatch, capsys):
    node = Recorder(tmp_path)
    node.order("new", "s1", "sell", 5, "100.25")
    node.order("new", "s2", "sell", 5, "100.50")
    node.order("new", "b0", "buy", 2, "99", account="bob")
    node.order("new", "b1", "buy", 8, "101", account="bob", tif="ioc")
    node.order("cancel", "s2")
    prices = ["--price", "100.25", "--price", "100.50"]
    monkeypatch.setattr(sys, "argv", ["audit.py", str(tmp_path), "2", *prices])
    runpy.run_path(str(ROOT / "examples/audit.py"), run_name="__main__")
    assert capsys.readouterr().out == AUDIT

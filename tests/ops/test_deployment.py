"""The files in ops/prometheus and ops/systemd, checked by the programs that read them."""

import re
import shutil
import subprocess

import pytest

from tests.conftest import ROOT

PROMETHEUS = ROOT / "ops/prometheus"
MANUAL = ROOT / "docs/monitoring.md"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@needs("promtool")
@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts.test.yml"])
def test_promtool_accepts_the_settings_and_the_rules_fire_as_they_should(arguments):
    subprocess.run(["promtool", *arguments.split()], cwd=PROMETHEUS, check=True)


def test_every_alert_is_tested_and_explained():
    alerts = set(re.findall(r"alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text()))
    for path in (PROMETHEUS / "alerts.test.yml", MANUAL):
        assert set(re.findall(r"Twinbook[A-Z]\w+", path.read_text())) == alerts


def test_every_event_of_the_logs_is_explained():
    sources = "".join(
        path.read_text() for each in ("replication", "ops") for path in (ROOT / each).rglob("*.py")
    )
    events = set(re.findall(r'\blog_fields\(\s*"(\w+)"', sources))
    assert len(events) > 20
    assert {each for each in events if f"`{each}`" not in MANUAL.read_text()} == set()


@needs("systemd-analyze")
@pytest.mark.parametrize("unit", sorted(each.name for each in (ROOT / "ops/systemd").iterdir()))
def test_systemd_finds_no_fault_in_a_unit(unit):
    command = ["systemd-analyze", "verify", ROOT / "ops/systemd" / unit]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "twinbook" not in result.stdout + result.stderr, result

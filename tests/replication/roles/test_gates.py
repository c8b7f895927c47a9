"""The limits of the output gate."""

from types import SimpleNamespace

from twinbook.replication.roles.gates import OutputGate


def test_a_new_primary_releases_no_inherited_frame_that_it_has_not_synced():
    gate = OutputGate(SimpleNamespace(now=0), SimpleNamespace(matched=9), marks=None)
    assert gate.limit(input_limit=5, standby_verified=9) == 5
    assert gate.limit(input_limit=5, standby_verified=None) == 5
    assert gate.limit(input_limit=9, standby_verified=7) == 7

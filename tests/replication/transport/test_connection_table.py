"""Which connection goes when the table is full."""

from twinbook.replication.transport.connection_table import ConnectionTable


def test_the_oldest_that_has_not_logged_on_goes_and_at_last_the_new_one():
    table = ConnectionTable(2)
    assert [table.add("a"), table.add("b")] == [None, None]
    table.authenticate("a")
    assert table.add("c") == "b"
    table.authenticate("c")
    assert table.add("d") == "d"
    assert list(table) == ["a", "c"]
    table.discard("a")
    assert table.add("e") is None

"""Order files and events, in this process and through the command."""

import csv
import io
import tempfile
from pathlib import Path
from unittest import mock

from twinbook.cli.orders import OrderFile, decompression, text
from twinbook.engine.errors import InputError
from twinbook.engine.model.batches import join_commands
from twinbook.engine.model.catalog import Catalog, Instrument


def small_catalog():
    instruments = [("ACME", "0.01"), ("BOND", "0.125", "10"), ("COIN", "5", "0.00000001")]
    return Catalog([Instrument.of(*each) for each in instruments], ["trader", "Müller"])


def outcome(
    data, *, compiled=False, block_bytes=2**18, listings=None, catalog=None, zone=None, **options
):
    """Return the records read from a file with this content, and the error that ended it.

    Given a zone, each record has its time in `request`.
    """
    batches, error = [], None
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(text, "COMPILE_AFTER_BYTES", 0 if compiled else 2**62),
        mock.patch.object(decompression, "BLOCK_BYTES", block_bytes),
    ):
        path = Path(folder, "orders")
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        try:
            orders, catalog = OrderFile(path, **options), catalog or small_catalog()
            for batch in () if zone else orders.batches(catalog, listings):
                batches.append(batch)
            for batch, times in orders.timed_batches(catalog, listings, zone) if zone else ():
                batch["request"] = times
                batches.append(batch)
        except InputError as fault:
            error = str(fault).replace(str(path), "orders")
    return join_commands(batches), error


def read(data, **options):
    records, error = outcome(data, **options)
    assert error is None
    return records


def csv_rows(text, *columns):
    return [tuple(row[column] for column in columns) for row in csv.DictReader(io.StringIO(text))]

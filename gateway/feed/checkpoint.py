"""The market data's checkpoint file, whose only purpose is to spare a replay of the journal."""

import io
import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from twinbook.engine.errors import InputError
from twinbook.engine.records import FIRST_RULES
from twinbook.gateway.feed.itch import first_release
from twinbook.gateway.feed.pipeline import Checkpoint, new_renaming
from twinbook.journal.disk import DiskError, write_durably

log = logging.getLogger("twinbook.feed")

VERSION = 1
_LACKING_IN_FIRST_RELEASE: dict[str, Any] = {
    "runs": Checkpoint().runs,
    "epoch": 0,
    "rules_version": FIRST_RULES,
}


class CheckpointStore:
    """One partition's checkpoint file: numpy's zip of arrays, which has a checksum for each."""

    def __init__(self, path: Path, venue: bytes) -> None:
        self.path = path
        self._venue = venue.hex()

    def load(self) -> Checkpoint:
        """Return the checkpoint, or the venue's start if there is no sound one."""
        try:
            with self.path.open("rb") as file, np.load(file) as stored:
                fields: dict[str, Any] = {
                    name: rows if rows.ndim else rows.item() for name, rows in stored.items()
                }
            venue, version = fields.pop("venue"), fields.pop("version")
            if version != VERSION:
                raise ValueError(f"its format is version {version}, not {VERSION}")
            is_of_first_release = "rules_version" not in fields
            fields = _LACKING_IN_FIRST_RELEASE | fields
            checkpoint = Checkpoint(*(fields[name] for name in Checkpoint._fields))
        except FileNotFoundError:
            return Checkpoint()
        except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile) as error:
            log.warning("passing over %s, which cannot be read: %s", self.path, error)
            return Checkpoint()
        if venue != self._venue:
            raise InputError(f"{self.path} belongs to another venue")
        return self._corrected(checkpoint) if is_of_first_release else checkpoint

    def _corrected(self, old: Checkpoint) -> Checkpoint:
        """Bring the messages of release 0.1.0 into line, or begin anew if their numbers differ."""
        if first_release.has_excessive_price(old.blocks, old.ends, old.orders, old.stocks):
            log.warning("%s has prices that ITCH no longer carries, so it is rebuilt", self.path)
            return Checkpoint(renamings=new_renaming())
        return old._replace(blocks=first_release.with_right_directory(old.blocks, old.ends))

    def save(self, checkpoint: Checkpoint) -> None:
        """Replace the checkpoint. Failing to costs only time at the next start."""
        packed = io.BytesIO()
        np.savez(packed, version=VERSION, venue=self._venue, **checkpoint._asdict())
        try:
            write_durably(self.path, packed.getbuffer())
        except DiskError as error:
            log.warning("the market data keeps its older checkpoint: %s", error)

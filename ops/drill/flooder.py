"""The flooding account's own process, so that its work delays no timing in the drill's process.

The drill writes a request on each line of the process's input, and reads an answer in JSON.
"""

import json
import select
import subprocess
import sys
from pathlib import Path
from typing import IO, Any, cast

from twinbook.engine.errors import TwinbookError
from twinbook.ops.drill.floods import FLOODS, NoisyAccount
from twinbook.ops.harness.reconciliation import AnswerSummary
from twinbook.ops.host import processes
from twinbook.ops.settings.venue import load_venue
from twinbook.ops.venue import Venue


class Flooder:
    """A handle on the flooding process."""

    def __init__(self, config: Path, scale: float) -> None:
        command = [sys.executable, "-m", __name__, str(config), str(scale)]
        self._process = processes.spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._requests = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)

    def prepare(self, kind: str) -> float:
        """Make a flood ready, and return the seconds that its longest command takes alone."""
        self._ask(kind)
        return float(self._answer())

    def start(self) -> None:
        """Begin the flood that is ready."""
        self._ask("run")

    def is_done(self) -> bool:
        """Tell whether the flood has ended."""
        return bool(select.select([self._answers], [], [], 0)[0])

    def finish(self) -> int:
        """Wait for the flood to end, clear up after it, and return how many events it read."""
        events = int(self._answer())
        self._ask("clear")
        self._answer()
        return events

    def summary(self) -> AnswerSummary:
        """Return the totals of all the answers to the flooding client."""
        self._ask("summary")
        return AnswerSummary(*self._answer())

    def close(self) -> None:
        """End the process."""
        with self._process:
            processes.kill(self._process)

    def _ask(self, request: str) -> None:
        self._requests.write(f"{request}\n".encode())
        self._requests.flush()

    def _answer(self) -> Any:
        answer = json.loads(self._answers.readline() or '{"error": "its process ended"}')
        if isinstance(answer, dict):
            raise TwinbookError(f"the flooding account failed: {answer['error']}")
        return answer


def _serve(account: NoisyAccount) -> None:
    for request in map(str.strip, sys.stdin):
        answer: object = None
        if request in FLOODS:
            flood = FLOODS[request](account)
            answer = flood.time_longest_command()
        elif request == "run":
            before = account.events
            flood.run()
            answer = account.events - before
        elif request == "clear":
            flood.clear()
        else:
            answer = account.digest.summary()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    processes.allow_many_files()
    processes.keep_freed_memory()
    try:
        _serve(NoisyAccount(Venue(load_venue(sys.argv[1])), float(sys.argv[2])))
    except (TwinbookError, OSError) as error:
        print(json.dumps({"error": str(error)}), flush=True)

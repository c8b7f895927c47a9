"""A limit on the share of the event loop that large answers may take."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from weakref import WeakValueDictionary

BURST_S = 0.002


class WorkBudget:
    """A queue for work that together gets at most half of the process's time."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._account_queues: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._owed_s = 0.0

    @asynccontextmanager
    async def turn(
        self, account: str | None = None, clock: Callable[[], float] = time.thread_time
    ) -> AsyncIterator[None]:
        """Wait for a turn at some work. An account has one place in line.

        The default clock suits only work that does not await.
        """
        own = self._account_queues.setdefault(account, asyncio.Lock()) if account else nullcontext()
        async with own, self._queue:
            if self._owed_s > BURST_S:
                await asyncio.sleep(self._owed_s)
                self._owed_s = 0.0
            began = clock()
            try:
                yield
            finally:
                self._owed_s += clock() - began

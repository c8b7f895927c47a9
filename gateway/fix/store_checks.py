"""The checks of whether the FIX store can go on with a partition, and from where."""

from twinbook.engine.matcher import Matcher
from twinbook.gateway.fix.orders.order_cache import OrderCache
from twinbook.gateway.fix.session.state import Clock
from twinbook.gateway.fix.session_table import SessionTable
from twinbook.gateway.fix.store import Store
from twinbook.gateway.generations import StoreMismatch, check_generation
from twinbook.gateway.upstream import Partition, can_resume, earliest_state
from twinbook.replication.access.keys import KeyRole


async def check_store(store: Store, clock: Clock, partition: Partition, gateway: str) -> None:
    """Raise the StoreMismatch that would stop the acceptor at its start, if any."""
    cache = OrderCache(store, clock, partition.name, partition.venue)
    await check_generation(partition, store.generation(cache.number, gateway), store.path)
    async with partition.connect(sender=cache.sender, whole_commands=False) as client:
        cache.check(client.last_request, client.catalog)
    if not await can_resume(partition, cache.seq, cache.hash):
        has_drop_copies = SessionTable(store, clock).has_any(KeyRole.DROP_COPY)
        await later_state(partition, cache, has_drop_copies, "the venue refuses that place")


async def later_state(
    partition: Partition, cache: OrderCache, has_drop_copies: bool, refusal: object
) -> Matcher | None:
    """Return the state to go on from, now that the store's place is refused, or raise an error.

    With None it can go on from the present, as none of the events before that can concern it.
    """
    if not await can_resume(partition, cache.seq):  # or the history there is another
        state = await earliest_state(partition)
        if state and state.seq > cache.seq:
            return state
    if cache.seq and (has_drop_copies or not cache.is_idle):
        raise StoreMismatch(cannot_go_on(cache, refusal))
    return None


def cannot_go_on(cache: OrderCache, cause: object) -> str:
    """Say why the acceptor stops."""
    return f"FIX cannot go on from command {cache.seq} of the partition {cache.name} ({cause})"

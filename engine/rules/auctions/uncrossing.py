"""The end of an auction, at which the crossed orders trade."""

from twinbook.engine.compiler.jit import compiled
from twinbook.engine.records import NEVER, EventFlag, Phase, Side
from twinbook.engine.rules import bands
from twinbook.engine.rules.auctions.own_orders import may_have_modes, prevent_self_trades
from twinbook.engine.rules.auctions.pricing import indicate, publish_imbalance
from twinbook.engine.rules.auctions.priority import front, makes
from twinbook.engine.rules.cascade import forget_trades
from twinbook.engine.rules.fills import after_fill, record_trade, shown
from twinbook.engine.state.resting_orders import reduce
from twinbook.engine.state.tables import State
from twinbook.engine.state.versions import is_upgraded


@compiled
def uncross(state: State, instrument_id: int, queue_kind: int, reason: int) -> None:
    """Trade whatever crosses. If no auction is running, one is announced for that moment."""
    price, volume, _ = indicate(state, instrument_id, queue_kind)
    if volume and is_upgraded(state):
        if state.instruments[instrument_id].phase != Phase.AUCTION:
            bands.announce_phase(state, instrument_id, Phase.AUCTION, NEVER, reason)
            publish_imbalance(state, instrument_id, queue_kind)
        if may_have_modes(state, instrument_id):
            prevent_self_trades(state, instrument_id, queue_kind)
            price, volume, _ = indicate(state, instrument_id, queue_kind)
    if volume:
        _trade(state, instrument_id, queue_kind, price, volume)


@compiled
def _trade(state: State, instrument_id: int, queue_kind: int, price: int, volume: int) -> None:
    """Trade in price and time priority, and centre the bands on the price."""
    instrument = state.instruments[instrument_id]
    instrument.last_price = price
    forget_trades(instrument)
    bands.restart(state, instrument_id)
    while volume > 0:
        making = front(state, instrument_id, queue_kind, Side.BUY)
        taking = front(state, instrument_id, queue_kind, Side.SELL)
        if makes(state.orders[taking], state.orders[making]):
            making, taking = taking, making
        maker, taker = state.orders[making], state.orders[taking]
        qty = min(shown(maker), shown(taker))
        volume -= qty
        reduce(state, maker, qty)
        reduce(state, taker, qty)
        record_trade(state, taker, maker, price, qty, EventFlag.AUCTION)
        after_fill(state, making)
        after_fill(state, taking)

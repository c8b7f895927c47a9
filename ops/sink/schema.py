"""The sink's tables, and the statements that fill them. `docs/sink.md` explains each column."""

VERSION = 1

CREATE = """
CREATE TABLE sink_schema (
    version integer NOT NULL,
    venue uuid NOT NULL
);
CREATE TABLE sink_places (
    partition text COLLATE "C" PRIMARY KEY,
    seq bigint NOT NULL DEFAULT 0,
    hash bytea NOT NULL DEFAULT '',
    written timestamptz
);
CREATE TABLE sink_gaps (
    partition text COLLATE "C" NOT NULL,
    first_seq bigint NOT NULL,
    last_seq bigint NOT NULL,
    PRIMARY KEY (partition, first_seq)
);
CREATE TABLE orders (
    partition text COLLATE "C" NOT NULL,
    order_number bigint NOT NULL,
    id text NOT NULL,
    account text NOT NULL,
    symbol text NOT NULL,
    side text NOT NULL,
    status text NOT NULL,
    reason text,
    tif text,
    price numeric,
    stop_price numeric,
    trail numeric,
    expires timestamptz,
    expires_ns bigint,
    qty numeric NOT NULL GENERATED ALWAYS AS (leaves + filled + cancelled) STORED,
    leaves numeric NOT NULL,
    filled numeric NOT NULL,
    cancelled numeric NOT NULL,
    filled_value numeric NOT NULL,
    created timestamptz,
    created_ns bigint,
    seq bigint NOT NULL,
    time timestamptz NOT NULL,
    time_ns bigint NOT NULL,
    PRIMARY KEY (partition, order_number)
) WITH (fillfactor = 90);
CREATE TABLE trades (
    partition text COLLATE "C" NOT NULL,
    trade_id bigint NOT NULL,
    seq bigint NOT NULL,
    time timestamptz NOT NULL,
    time_ns bigint NOT NULL,
    symbol text NOT NULL,
    side text NOT NULL,
    price numeric NOT NULL,
    qty numeric NOT NULL,
    taker_account text,
    taker_id text,
    taker_order bigint,
    maker_account text,
    maker_id text,
    maker_order bigint,
    taker_fee numeric,
    maker_fee numeric,
    fee_asset text,
    auction boolean NOT NULL,
    implied boolean NOT NULL,
    taker_leg boolean NOT NULL,
    maker_leg boolean NOT NULL,
    busted boolean NOT NULL DEFAULT false,
    bust_seq bigint,
    bust_time timestamptz,
    bust_time_ns bigint,
    PRIMARY KEY (partition, trade_id)
);
CREATE TABLE balance_changes (
    partition text COLLATE "C" NOT NULL,
    seq bigint NOT NULL,
    entry bigint NOT NULL,
    time timestamptz NOT NULL,
    time_ns bigint NOT NULL,
    account text NOT NULL,
    asset text NOT NULL,
    amount numeric NOT NULL,
    cause text NOT NULL,
    trade_id bigint,
    order_id text,
    ref text,
    PRIMARY KEY (partition, seq, entry)
);
"""

_TERMS = "tif, price, stop_price, trail, expires, expires_ns"
_ORDER = (
    f"partition, order_number, id, account, symbol, side, status, reason, {_TERMS},"
    " leaves, filled, cancelled, filled_value, created, created_ns, seq, time, time_ns"
)

COPY_ORDERS = f"COPY orders ({_ORDER}) FROM STDIN"
COPY_TRADES = """
COPY trades (
    partition, trade_id, seq, time, time_ns, symbol, side, price, qty,
    taker_account, taker_id, taker_order, maker_account, maker_id, maker_order,
    taker_fee, maker_fee, fee_asset, auction, implied, taker_leg, maker_leg
) FROM STDIN
"""
COPY_BALANCE_CHANGES = """
COPY balance_changes (
    partition, seq, entry, time, time_ns, account, asset, amount, cause, trade_id, order_id, ref
) FROM STDIN
"""

# A change to an earlier order has the columns of an order. Its fills are only the new ones, and it
# has no `tif` unless it gives new terms. It finds no order only if that was entered during a gap.
CREATE_ORDER_CHANGES = f"CREATE TEMP TABLE order_changes AS SELECT {_ORDER} FROM orders LIMIT 0"
COPY_ORDER_CHANGES = "COPY order_changes FROM STDIN"
APPLY_ORDER_CHANGES = """
UPDATE orders AS known SET
    status = change.status,
    reason = change.reason,
    tif = coalesce(change.tif, known.tif),
    price = CASE WHEN change.tif IS NULL THEN known.price ELSE change.price END,
    stop_price = coalesce(change.stop_price, known.stop_price),
    trail = coalesce(change.trail, known.trail),
    expires = CASE WHEN change.tif IS NULL THEN known.expires ELSE change.expires END,
    expires_ns = CASE WHEN change.tif IS NULL THEN known.expires_ns ELSE change.expires_ns END,
    leaves = change.leaves,
    filled = known.filled + change.filled,
    cancelled = change.cancelled,
    filled_value = known.filled_value + change.filled_value,
    seq = change.seq,
    time = change.time,
    time_ns = change.time_ns
FROM order_changes AS change
WHERE (known.partition, known.order_number) = (change.partition, change.order_number)
"""
ADD_MISSED_ORDERS = f"INSERT INTO orders ({_ORDER}) TABLE order_changes ON CONFLICT DO NOTHING"
CLEAR_ORDER_CHANGES = "TRUNCATE order_changes"

BUST = """
UPDATE trades SET busted = true, bust_seq = %s, bust_time = %s, bust_time_ns = %s
WHERE partition = %s AND trade_id = %s
"""

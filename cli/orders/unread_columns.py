"""The columns that twinbook does not read, and which of their values change what a row means.

Such a value stops the file. It is found by the column's heading, or else by the value itself.
"""

import difflib
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from twinbook.cli.orders import vocabulary
from twinbook.cli.orders.vocabulary import normalize

_NOTHING = re.compile(r"|[$]?[-+]?0*[.,]?0*|f|false|no?|off|none|null|nan|n/?a|-+|never")
_OPEN_STATUSES = "new open active live working pending pendingnew accepted submitted sent ok"
_PLAIN_KINDS = "new order neworder add limit lmt normal regular standard"
_OUTCOME = "it says what became of the order, and rows are commands"
_ENDED = re.compile(r"(cancel|cxl|fill|part|reject|expir|done|clos|execut|delet|replac|inactiv)\w*")
_INSTRUMENT_HEADINGS = re.compile(
    r"stock|isin|cusip|sedol|figi|ric|market|asset|coin|underlying|currency pair|base( asset)?"
    r"|(stock|security|instrument|product|market|asset|contract|symbol) (id|code|name|symbol)"
)
_ACTION_HEADINGS = re.compile(r"what|msg|message|record|row|request|change|transaction|trans|do")


def _is_not_true(word: str) -> bool:
    return word not in ("", "t", "true", "y", "yes", "1", "on")


def _is_change(word: str) -> bool:
    return vocabulary.word_of("action", word) in ("cancel", "modify", "mass_cancel")


class Hazard(NamedTuple):
    """What a column may say that would change a row, and the values that change nothing."""

    meaning: str
    harmless: str = ""
    is_harmful: Callable[[str], object] | None = None  # which decides alone, given the normal form
    needs_one_value: bool = False  # any value is harmless while all rows have the same

    def is_harmless(self, cell: str) -> bool:
        """Tell whether a row means the same without this cell."""
        if self.is_harmful:
            return not self.is_harmful(normalize(cell))
        return bool(_NOTHING.fullmatch(cell.lower())) or normalize(cell) in self.harmless.split()


# Each pattern is sought among a heading's words, which have one space between them.
_HAZARDS = {
    r"trail\w* (percent\w*|pct|%|bps?|delta)|callback rate": Hazard(
        "a trail cannot be a percentage; give it as a price, under `trail`"
    ),
    r"status|^order state$": Hazard(_OUTCOME, _OPEN_STATUSES),
    r"^state$": Hazard(_OUTCOME, is_harmful=_ENDED.fullmatch),
    r"^(is )?(visible|displayed|shown?|active|enabled)$": Hazard(
        "it hides the order or turns it off", is_harmful=_is_not_true
    ),
    r"hidden|reserve|iceberg|display(?! (name|label|text|title))\w*|visible|(un)?disclosed|dark"
    r"|peak|show": Hazard(
        "it hides some of the order; give all of it under `qty`, and what shows under `display_qty`"
    ),
    r"expir\w*|ttl|lifetime|time to live|timeout|gt[dt]|(good|valid) (till?|until|to|thru|for)": (
        Hazard("it ends the order; give the time under `expires`, with the `tif` gtd")
    ),
    r"(good|valid) (after|from)|effective|activat\w*|(start|release) time|delay": Hazard(
        "it holds the order back; give the time of its entry under `time`"
    ),
    r"reduce|reduceonly|close (position|only|on trigger)": Hazard(
        "twinbook has no orders that only reduce a position"
    ),
    r"oco|oca|oto|bracket|parent|linked|contingen\w*|take ?profit|stop ?loss|^(tp|sl)$": Hazard(
        "twinbook has no orders that depend on other orders"
    ),
    r"peg|pegged|discretion\w*|midpoint": Hazard("twinbook has no orders whose price moves so"),
    r"strike|put (or )?call|call put|option type|maturity|contract month|leg|legs": Hazard(
        "it tells one instrument from another; give each its own `symbol`"
    ),
    r"cancel\w*|cxl|delete\w*|remove\w*|amend\w*|replace\w*|is (modif|updat)\w*|void\w*": Hazard(
        "it cancels or changes an order; say so under `action`"
    ),
    r"aon|all or none|ioc|fok|fill or kill|tif|time in force|post ?only|stp|self trade"
    r"|is (market|limit)|maker only|auction"
    r"|(exec|execution|order|special) inst\w*|conditions?|^(order )?flags?$": (
        Hazard(
            "it is a term of the order; give it under `type`, `tif`, `post_only` or `stp`", "gtc"
        )
    ),
    r"^(order |price |exec |execution )?(kind|style|type ?\d*)$|^ord(er)? ?typ$": Hazard(
        "it says what kind of row this is; give that under `action` or `type`", _PLAIN_KINDS
    ),
    r"side( \d+)?$|is (buy|sell|bid|ask)|^(buy|sell)$": Hazard(
        "it is a second side; keep one, under `side`"
    ),
    r"price|px|prc|limit|stop|trigger|trail\w*": Hazard(
        "it is a second price; the prices of an order are `price`, `stop_price` and `trail`"
    ),
    r"qty|quantity|size|shares|volume|lots|contracts|leaves|remaining|filled|executed|unfilled": (
        Hazard("it is a second quantity; give what is to trade under `qty`")
    ),
}
_PATTERNS = {re.compile(rf"(?<!\w)(?:{words})(?!\w)"): each for words, each in _HAZARDS.items()}
_AMOUNT = Hazard("it may be a quantity or money; name the column `qty` or `quote_qty`")
_INSTRUMENT = Hazard("it names a second instrument; call the column `symbol`", needs_one_value=True)
_ACTION = Hazard("it cancels or changes an order; call the column `action`", is_harmful=_is_change)

_REMARKS = re.compile(r"\b(notes?|comments?|remarks?|memo|description|text|reason|tags?|label)\b")
# Facts about the market or the instrument, which only look like terms of the order.
_MARKET_FACTS = re.compile(
    r"(last|mid|avg|average|ref|reference|mark|market|index|close|closing|prev|previous|high|low"
    r"|best|(best )?(bid|ask|offer)|arrival|benchmark|settlement|tick|lot|contract|daily"
    r"|fair|current) (price|px|size|volume)|price (currency|ccy|source)"
    r"|(credit|risk|position) limit"
)

TERM_WORDS = {
    word: column
    for column, words in {
        "action": "cancel cancelled canceled cxl delete remove modify amend replace",
        "tif": "ioc fok aon",
        "type": "mkt stop_limit",
        "post_only": "post_only",
        "display_qty": "hidden iceberg",
        "": "reduce_only",
    }.items()
    for word in words.split()
}
"""Cells that give an unknown column away, each with the column that would have said the same."""

NESTED_TERMS = "(an object with terms of an order)"
"""The cell that stands for a nested JSON value in which `has_terms` finds some."""
_NESTED_COLUMNS = set(vocabulary.COLUMNS) - {
    "id",
    "symbol",
    "account",
    "type",
    "side",
    "price",
    "qty",
}


def has_terms(value: object) -> bool:
    """Tell whether a nested value, with its objects as lists of pairs, names a rarer term."""
    waiting = [value]
    while waiting:
        if isinstance(each := waiting.pop(), tuple):
            if vocabulary.column_of(each[0]) in _NESTED_COLUMNS:
                return True
            waiting.append(each[1])
        elif isinstance(each, list):
            waiting += each
    return False


def is_remark(heading: str) -> bool:
    """Tell whether a column holds free text, which may say anything."""
    return bool(_REMARKS.search(_words(heading)))


def hazard_of(heading: str, columns: Collection[str | None]) -> Hazard | None:
    """Return what may be wrong with ignoring a column, in a file that has these others."""
    words = _words(heading)
    if is_remark(heading) or _MARKET_FACTS.fullmatch(words):
        return None
    if "symbol" not in columns and _INSTRUMENT_HEADINGS.fullmatch(words):
        return _INSTRUMENT
    if "action" not in columns and _ACTION_HEADINGS.fullmatch(words):
        return _ACTION
    if found := next((each for pattern, each in _PATTERNS.items() if pattern.search(words)), None):
        return found
    if words in ("amount", "amt", "units") and "qty" not in columns:
        return _AMOUNT
    lacking = [column for column in vocabulary.COLUMNS if column not in columns]
    if close := difflib.get_close_matches(words.replace(" ", "_"), lacking, n=1, cutoff=0.85):
        return Hazard(f"did you mean {close[0]}?")
    return None


def hazard_in(cell: str, columns: Collection[str | None]) -> Hazard | None:
    """Return what is wrong with ignoring a cell whose heading says nothing."""
    if cell == NESTED_TERMS:
        return Hazard("an order's terms are read only from the keys of the row itself")
    column = TERM_WORDS.get(cell.lower())
    if column is None or column in columns:
        return None
    return Hazard(
        "it looks like a term of the order" + f"; give it under `{column}`" * bool(column)
    )


def _words(heading: str) -> str:
    """Split `newPrice`, `new_price` and `price2` into words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", heading[:64])
    return " ".join(re.findall(r"[^\W\d_]+|\d+|%", spaced.lower()))

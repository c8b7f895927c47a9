"""A client that keeps books from FIX market data, by docs/fix-market-data.md."""

from collections import defaultdict
from decimal import Decimal

SIDES = {"0": "buy", "1": "sell"}


def pairs_of(text):
    return [(int(tag), value) for tag, value in (f.split("=", 1) for f in text.split("\x01")[:-1])]


def entries_of(pairs, count_tag=268):
    """Return the entries of a group that runs to the end of a message."""
    start = [tag for tag, _ in pairs].index(count_tag)
    entries = []
    for tag, value in pairs[start + 1 :]:
        if tag == pairs[start + 1][0] and tag != 10:
            entries.append({})
        if entries:
            entries[-1][tag] = value
    assert len(entries) == int(pairs[start][1])
    return entries


def book_request(name, *symbols, action=1, depth=0, types="012", more=""):
    kinds = "".join(f"269={each}|" for each in types)
    related = "".join(f"55={each.replace('|', '~')}|" for each in symbols)
    head = f"262={name}|263={action}|264={depth}|{more}"
    return f"{head}267={len(types)}|{kinds}146={len(symbols)}|{related}"


class Mirror:
    """Each request's levels and trades. It checks that every entry fits what it holds."""

    def __init__(self):
        self.books, self.trades, self.busts = {}, defaultdict(list), defaultdict(list)
        self.snapshots, self.others = 0, []

    def take(self, kind, pairs):
        fields = dict(pairs)
        if kind == "W":
            self.snapshots += 1
            self.books[fields[262], fields[55]] = {}
            for entry in entries_of(pairs):
                if entry[269] in SIDES:
                    self._apply(fields[262], entry | {279: "0", 55: fields[55]})
        elif kind == "X":
            for entry in entries_of(pairs):
                self._apply(fields[262], entry)
        else:
            self.others.append((kind, fields))

    def _apply(self, name, entry):
        if entry[269] == "2":
            trade = (int(entry[278].split(":")[-1]), Decimal(entry[270]), Decimal(entry[271]))
            (self.busts if entry[279] == "2" else self.trades)[name].append(trade)
            return
        book, key = self.books[name, entry[55]], (SIDES[entry[269]], Decimal(entry[270]))
        assert (key in book) == (entry[279] != "0"), entry
        if entry[279] == "2":
            del book[key]
        else:
            book[key] = (Decimal(entry[271]), int(entry[346]))


def best_of(levels, symbol, depth):
    """Return what a subscription should hold, from the result of `levels_of`."""
    wanted = {}
    for side in SIDES.values():
        prices = sorted((p for *key, p in levels if key == [symbol, side]), reverse=side == "buy")
        wanted |= {(side, price): levels[symbol, side, price] for price in prices[: depth or None]}
    return wanted

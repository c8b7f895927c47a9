"""The fast path against the general one: no byte of any command or report may differ."""

import random
import re
from contextlib import closing

import pytest

from tests.gateway.fix.rig import Pair, Rig
from twinbook.engine.model.catalog import Instrument
from twinbook.replication.access.rate_limits import RateLimits

# Each field's usual values, and its rare ones. None leaves it out of a whole run.
FIELDS = {
    97: ([None] * 5 + ["N"], ["Y"]),
    1: ([None, "trader"], ["other"]),
    11: (["x{}", "{}"], ["0{}", "7", "x1", "\xc3\xa9{}", "\n", "y" * 65, f"{2**64}{{}}"]),
    55: (["A", "B"], ["C", "A:1~B:-1"]),
    54: (["1", "2", "5"], ["B", "8"]),
    38: (["1", "5", "3.0"], ["0", "-1", "0.5", "9" * 30]),
    40: (["2"], ["1", "4", "P"]),
    44: ([None] + ["9", "10", "11"] * 3, ["10.5", "0", "9" * 30]),
    59: ([None, "0", "1", "3", "7"], ["6", "2"]),
    18: ([None] * 6 + ["6"], ["G", "1", "a"]),
    99: ([None] * 20 + ["10"], ["0"]),
    110: ([None] * 3 + ["1", "3"], ["0", "0.1"]),
    111: ([None] * 6 + ["2"], ["0"]),
    152: ([None] * 30 + ["20"], ["0"]),
    211: ([None] * 30 + ["1"], ["-1"]),
    555: ([None] * 20 + ["0"], ["0"]),
    1094: ([None] * 30 + ["8"], ["1"]),
    2964: ([None] * 4 + ["1", "4"], ["2", "3"]),
}


def play(folder, seed, uses_fast_path):
    pairs = Pair("p1", [Instrument.of("A", 1)]), Pair("p2", [Instrument.of("B", "0.5", "0.5")])
    chance, limits = random.Random(seed), RateLimits(100) if seed % 2 else None
    with closing(Rig(folder, *pairs, limits=limits)) as rig:
        fix, rig.uses_fast_path = rig.client(), uses_fast_path
        for _ in range(12):
            tags = [tag for tag, (usual, _) in FIELDS.items() if chance.choice(usual)]
            for _ in range(5):
                for _ in range(chance.randint(1, 60)):
                    fields = (f"{tag}={pick(chance, *FIELDS[tag])}|" for tag in tags)
                    fix.send("D", "".join(fields).format(fix.next_out))
                rig.turn()
                rig.pass_time(0.2)
        rig.run_until_idle()
        reports = re.sub(rb"17=R\w+|\x0110=\d+", b"", fix.output)  # a rejection's ExecID is random
        return fix.fast_orders, (reports, [pair.history.tobytes() for pair in pairs])


def pick(chance, usual, rare):
    return chance.choice(rare if chance.random() < 0.005 else [each for each in usual if each])


@pytest.mark.parametrize("seed", range(4))
def test_it_has_the_same_effect_as_the_general_path(tmp_path, seed):
    fast_orders, fast = play(tmp_path / "fast", seed, True)
    assert play(tmp_path / "general", seed, False) == (0, fast)
    assert fast_orders > 100

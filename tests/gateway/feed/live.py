"""A venue under load, and what its engine holds."""

from itertools import islice

from tests.gateway.feed.readers import engine_orders
from tests.gateway.gateways import GATEWAY, GatewayVenue
from twinbook.engine.model.catalog import Instrument
from twinbook.gateway.feed.itch.receiver import MoldReceiver
from twinbook.ops.audit.playback import END, Playback
from twinbook.ops.harness.workload import Mix, Workload
from twinbook.snapshot.data_folder import DataFolder

INSTRUMENTS = [Instrument.of("ACME", "0.01"), Instrument.of("BOLT", "0.25")]
BATCH = 200


def receive_until(scratch, receiver, messages, count):
    def has_all():
        while fresh := receiver.receive(0.05):
            messages.extend(fresh)
        return len(messages) >= count

    scratch.wait(has_all, "the whole stream")
    return messages


class FeedVenue(GatewayVenue):
    """A venue with a synthetic order flow, and a gateway that publishes its market data."""

    def __init__(self, folder):
        super().__init__(folder, INSTRUMENTS)
        self.edit(f'fix = "127.0.0.1:{self.port + 10}"\n', "")
        flow = Workload(200_000, mix=Mix.AGED, symbols=2).commands()
        self._batches = (flow[start : start + BATCH] for start in range(0, len(flow), BATCH))

    def trade(self, count, between=lambda: None):
        """Send the next commands of a synthetic flow."""
        with self.venue.connect(["trader"]) as client:
            for batch in islice(self._batches, count // BATCH):
                client.process(batch)
                between()

    def engine_orders(self):
        playback = Playback(DataFolder(self.folder / self.venue.primary().name), "pin")
        playback.skip(END)
        return engine_orders(playback.matcher)

    def receiver(self, name=GATEWAY, **options):
        itch = self.venue.settings.gateway(name).itch
        return MoldReceiver(str(itch.to[0]), str(itch.retransmit), **options)

    def wait_for_feed(self, name=GATEWAY):
        self.wait(lambda: "ITCH session" in self.log(name), f"the market data of {name}")

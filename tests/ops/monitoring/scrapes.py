"""Reading a node's or a gateway's HTTP port."""

import requests
from prometheus_client.parser import text_string_to_metric_families


def get(address, path, **options):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://{address}{path}", timeout=60, **options)


def address_of(venue, name):
    settings = venue.venue.settings
    return settings.gateway().http if name == "gateway" else settings.node(name).metrics


def sample(venue, name, metric, **labels):
    """Return the sum of the samples that have these labels."""
    families = text_string_to_metric_families(get(address_of(venue, name), "/metrics").text)
    return sum(
        each.value
        for family in families
        for each in family.samples
        if each.name == f"twinbook_{metric}" and labels.items() <= each.labels.items()
    )


def cross(venue, partition, symbol, price):
    """Trade 3 at a price, and leave 2 offered there."""
    with venue.venue.partition(partition).connect(["trader"], timeout_s=120) as client:
        client.mass_cancel()
        client.submit("offer", "sell", price, 5, symbol=symbol)
        client.submit("bid", "buy", price, 3, symbol=symbol)

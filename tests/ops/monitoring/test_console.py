"""The console, in headless Chromium."""

import re
import shutil
import signal
from contextlib import closing

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from tests.ops.monitoring.scrapes import address_of, cross, get
from twinbook.engine.model import commands, life_cycle
from twinbook.engine.model.catalog import Instrument
from twinbook.ops.console import make_poller
from twinbook.ops.settings.key_files import add_key, revoke_key
from twinbook.replication.access.keys import OPERATOR, KeyRole

expect.set_options(timeout=120_000)


@pytest.fixture
def page(live, tmp_path):
    """It must raise no error, and ask nothing of anyone but the gateway, and that only by GET."""
    program = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if program is None:
        pytest.skip("Chromium is not installed")
    origin, faults = f"http://{address_of(live, 'gateway')}/", []

    def check(request):
        if request.method != "GET" or not request.url.startswith(origin):
            faults.append(request.url)

    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program) as browser,
    ):
        page = browser.new_page()
        page.set_default_timeout(120_000)
        page.on("request", check)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.goto(f"{origin}console")
        yield page
        page.screenshot(path=tmp_path / "console.png", full_page=True)
    assert faults == []


def sign_in(page, key):
    page.fill("#key", key)
    page.keyboard.press("Enter")


def test_the_data_needs_an_operators_key_or_a_read_only_key(live):
    address, (_, operator) = address_of(live, "gateway"), live.new_key(OPERATOR, KeyRole.OPERATOR)

    def status(key, path="/v1/console"):
        return get(address, path, headers={"Authorization": key and f"Bearer {key}"}).status_code

    assert [status(key) for key in (None, "wrong", "\xff", live.key(), operator)] == [
        401,
        401,
        401,
        403,
        200,
    ]
    assert (
        status(operator, "/v1/console?partition=p3") == status(None, "/console/nothing.js") == 404
    )
    _, read_only = live.new_key(OPERATOR, KeyRole.READ_ONLY)
    assert (status(read_only), status(read_only, "/v1/orders?account=trader")) == (200, 403)
    order = {"id": "1", "side": "buy", "price": "1", "qty": "1", "account": "trader"}
    headers = {"Authorization": f"Bearer {read_only}"}
    with requests.Session() as session:
        session.trust_env = False
        answer = session.post(f"http://{address}/v1/orders", json=order, headers=headers)
    assert answer.status_code == 403


def test_the_poller_needs_only_the_read_only_key(live, tmp_path):
    settings = live.venue.settings
    _, file = add_key(settings, OPERATOR, KeyRole.READ_ONLY)
    shutil.copy(file, tmp_path)
    with closing(make_poller(settings.model_copy(update={"secrets": tmp_path}))) as poller:

        def is_in_sync():
            poller.poll()
            return {each.pair["state"] for each in poller.samples.values()} == {"in sync"}

        live.wait(is_in_sync, "both pairs to be shown")


def test_a_delisted_symbol_is_marked_until_it_is_listed_again(live, page):
    def list_with(tick):
        number = len(operator.catalog.instruments)
        operator.process(commands.list_instrument(number, Instrument.of("BRIEF", tick)))

    with live.venue.partition("p1").connect_as_operator() as operator:
        list_with(1)
        address = address_of(live, "gateway")
        live.wait(lambda: "BRIEF" in get(address, "/v1/instruments").text, "the listing")
        sign_in(page, live.new_key(OPERATOR, KeyRole.READ_ONLY)[1])
        page.select_option("#symbol", "BRIEF")
        expect(page.locator("#phase")).to_have_text("continuous")
        operator.process(life_cycle.delist(operator.catalog, "BRIEF"))
        expect(page.locator("#phase")).to_have_text("delisted")
        list_with("0.5")
        operator.submit("brief", "sell", "2.5", 3, symbol="BRIEF", account="trader")
        expect(page.locator("#asks .level td")).to_have_text(["2.5", "3", "1"])
        operator.process(life_cycle.delist(operator.catalog, "BRIEF"))


def test_an_operator_watches_a_failover(live, page):
    sign_in(page, live.key("trader"))
    expect(page.locator("#refusal")).to_contain_text("needs an operator's key")
    key_id, key = live.new_key(OPERATOR, KeyRole.OPERATOR)
    sign_in(page, key)
    page.get_by_role("button", name="p2").click()
    old, new = live.wait_until_paired("p2")
    epoch = live.venue.status(old).epoch
    expect(page.locator(f"[data-node={old}]")).to_contain_text("primary")
    expect(page.locator("#state")).to_have_text("in sync")
    expect(page.locator("#failover")).to_have_text("can fail over")
    expect(page.locator(".gate")).to_contain_text(["input gate0 waiting", "output gate0 waiting"])

    page.select_option("#symbol", "DEMO2")
    cross(live, "p2", "DEMO2", "12.34")
    expect(page.locator("#asks .level td")).to_have_text(["12.34", "2", "1"])
    expect(page.locator("#trades .trade").first).to_contain_text("12.343")
    median = page.locator("#latency .series-0")
    live.wait(lambda: median.get_attribute("d") or cross(live, "p2", "DEMO2", "12.34"), "a plot")

    live.kill(old)
    expect(page.locator("#state")).to_have_text("alone")
    expect(page.locator("#failover")).to_have_text("cannot fail over")
    expect(page.locator("#failover")).to_have_attribute(
        "title", re.compile(f"{old} does not answer")
    )
    expect(page.locator(f"[data-node={old}]")).to_contain_text("down")
    expect(page.locator(f"[data-node={new}]")).to_contain_text("primary")
    timeline = [f"taking orders in epoch {epoch + 1}", "now the primary", f"lost the primary {old}"]
    expect(page.locator("#timeline li")).to_contain_text(timeline)
    expect(page.locator("#throughput text.epoch").last).to_have_text(f"epoch {epoch + 1}")
    expect(page.get_by_role("button", name="p1")).to_have_attribute("title", "in sync")
    cross(live, "p2", "DEMO2", "56.78")
    expect(page.locator("#trades .trade").first).to_contain_text("56.783")

    live.start(old)
    expect(page.locator("#state")).to_have_text("in sync")
    expect(page.locator(f"[data-node={old}]")).to_contain_text("standby")

    live.signal("gateway", signal.SIGSTOP)
    try:
        expect(page.locator("#error")).to_contain_text("out of date")
    finally:
        live.signal("gateway", signal.SIGCONT)
    expect(page.locator("#error")).to_be_hidden()
    revoke_key(live.venue.settings, key_id)
    expect(page.locator("#refusal")).to_contain_text("revoked")
    expect(page.locator("#console")).to_be_hidden()

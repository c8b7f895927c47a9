// The page's entry point, which signs the operator in and keeps the page up to date.

import { byId, html, redraw, tone } from "./dom.js";
import { LEVELS, TRADES, clearMarket, drawMarket, drawSymbols } from "./market.js";
import { drawPair, drawTimeline } from "./pair.js";
import { drawPlots } from "./plots.js";

const ROUND_MS = 500;
const TIMEOUT_MS = 5000;
const ROUNDS_PER_LISTING = 20;
const KEY = "twinbook-operator-key";

let partition = "";

class Failure extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(path, headers = {}) {
  const response = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  const body = await response.json();
  if (!response.ok) throw new Failure(response.status, body.message);
  return body;
}

function show(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  for (const id of ["console", "sign-out", "partitions", "gateway"]) byId(id).hidden = !isSignedIn;
}

function signOut(why = "") {
  sessionStorage.removeItem(KEY);
  byId("refusal").textContent = why;
  show(false);
  byId("key").focus();
}

function showError(text) {
  Object.assign(byId("error"), { textContent: text, hidden: !text });
  byId("console").classList.toggle("stale", Boolean(text));
}

function drawPartitions(pairs) {
  const tabs = pairs.length > 1 ? pairs.map((pair) => [pair.partition, pair.state, pair.partition === partition]) : [];
  redraw("partitions", tabs, () => tabs.map(([name, state, isChosen]) => {
    const tab = html("button", tone(state), name);
    Object.assign(tab, { title: state, ariaPressed: isChosen, onclick: () => (partition = name) });
    return tab;
  }));
}

async function refreshPairs() {
  const key = sessionStorage.getItem(KEY);
  try {
    const view = await get(`v1/console${partition && `?partition=${partition}`}`, { Authorization: `Bearer ${key}` });
    if (key !== sessionStorage.getItem(KEY)) return;
    const pair = view.pairs.find((each) => each.partition === view.partition);
    partition ||= view.partition;
    show(true);
    showError("");
    byId("gateway").textContent = `seen from ${view.gateway}`;
    document.title = `${pair.state} · twinbook`;
    drawPartitions(view.pairs);
    drawPair(pair);
    drawPlots(view.past.points, pair.now);
    drawTimeline(view.past.timeline);
  } catch (error) {
    if (error.status === 401 || error.status === 403) signOut(`Refused: ${error.message}.`);
    else if (error.status === 404) partition = "";
    else showError(`The gateway does not answer, so this page is out of date (${error.message}).`);
  }
}

async function refreshMarket(round) {
  try {
    if (round % ROUNDS_PER_LISTING === 0 || !byId("symbol").value) {
      drawSymbols((await get("v1/instruments")).instruments.map((each) => each.symbol));
    }
    const symbol = encodeURIComponent(byId("symbol").value);
    if (!symbol) return clearMarket("nothing is listed");
    const paths = [`v1/book/${symbol}?levels=${LEVELS}`, `v1/trades/${symbol}?limit=${TRADES}`];
    const [book, { trades }] = await Promise.all(paths.map((path) => get(path)));
    drawMarket(book, trades);
  } catch (error) {
    clearMarket(error.status === 404 ? "delisted" : "unavailable");
  }
}

// Market data may be slow to answer just when the pair is most worth watching, so each has a loop.
async function repeat(refresh) {
  for (let round = 0; ; round++) {
    if (sessionStorage.getItem(KEY)) await refresh(round);
    await new Promise((resolve) => setTimeout(resolve, ROUND_MS));
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(KEY, byId("key").value.trim());
  byId("key").value = byId("refusal").textContent = "";
});
byId("sign-out").addEventListener("click", () => signOut());
if (!sessionStorage.getItem(KEY)) signOut();
repeat(refreshPairs);
repeat(refreshMarket);

// Depth and trades of one symbol.

import { byId, clock, html, redraw } from "./dom.js";

export const LEVELS = 6;
export const TRADES = 2 * LEVELS;

// A delisted symbol stays for as long as it is chosen, so that the page never changes books by itself.
export function drawSymbols(listed) {
  const chosen = byId("symbol").value;
  const symbols = !chosen || listed.includes(chosen) ? listed : [...listed, chosen];
  redraw("symbol", symbols, () => symbols.map((symbol) => new Option(symbol, symbol, false, symbol === chosen)));
}

export function drawMarket({ bids, asks, status }, trades) {
  const maxQty = Math.max(...[...bids, ...asks].map(([, qty]) => Number(qty)));
  byId("phase").textContent = status.phase.replace("_", " ");
  byId("asks").replaceChildren(...padded(asks.map((level) => levelRow(level, "sell", maxQty)), LEVELS).reverse());
  byId("bids").replaceChildren(...padded(bids.map((level) => levelRow(level, "buy", maxQty)), LEVELS));
  redraw("trades", trades, () => padded(trades.toReversed().map(tradeRow), TRADES));
}

export function clearMarket(why) {
  drawMarket({ bids: [], asks: [], status: { phase: why } }, []);
}

function levelRow([price, qty, orders], side, maxQty) {
  const row = html("tr", `level ${side}`, html("td", "price", price), html("td", "", qty), html("td", "quiet", orders));
  row.style.setProperty("--share", `${(100 * Number(qty)) / maxQty}%`);
  return row;
}

function tradeRow({ time, price, qty, side }) {
  const when = clock(Number(BigInt(time) / 1_000_000n));
  return html("tr", `trade ${side ?? ""}`, html("td", "quiet", when), html("td", "price", price), html("td", "", qty));
}

const padded = (rows, count) =>
  Array.from({ length: count }, (_, index) => rows[index] ?? html("tr", "", html("td", ""), html("td", ""), html("td", "")));

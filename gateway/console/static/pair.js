// The pair: a row for each node, crossed by the two gates. Each replica has a row below them.

import { byId, bytes, clock, html, millis, redraw, tone, whole } from "./dom.js";

const STAGES = [
  { column: 2, label: "journal", value: (node) => whole(node.journal_seq) },
  { column: 4, label: "matcher", value: (node) => whole(node.matched_seq) },
  { column: 6, label: "released", value: (node) => (node.role === "primary" ? whole(node.released_seq) : null) },
];
const REPLICA_STAGES = [...STAGES.slice(0, 2), { column: "5 / span 2", label: "lag", value: (node) => node.lag }];
const GATES = [
  { column: 3, label: "input gate", lag: "input_gate_lag", paired: "both hold the frame", single: "one copy only" },
  { column: 5, label: "output gate", lag: "output_gate_lag", paired: "both made the events", single: "not compared" },
];

export function drawPair(pair) {
  byId("state").textContent = pair.state;
  byId("state").className = `badge ${tone(pair.state)}`;
  const outlook = pair.why_no_failover ? "cannot fail over" : "can fail over";
  Object.assign(byId("failover"), { textContent: outlook, className: `badge ${tone(outlook)}`, title: pair.why_no_failover });
  byId("epoch").textContent = pair.now.epoch ? `epoch ${pair.now.epoch}` : "";
  const nodes = [...pair.nodes, ...pair.replicas];
  byId("pipeline").replaceChildren(
    ...nodes.flatMap((node, index) => nodeRow(node, index + 1)),
    ...GATES.map((gate) => gateColumn(gate, pair)),
  );
  const notes = nodes.filter((node) => node.note).map((node) => `${node.name}: ${node.note}`);
  redraw("notes", notes, () => notes.map((note) => html("li", "", note)));
}

export function drawTimeline(timeline) {
  redraw("timeline", timeline, () =>
    timeline.toReversed().map((entry) =>
      html("li", tone(entry.level),
        html("time", "quiet", clock(entry.time_ms)), html("b", "", entry.node), html("span", "", entry.text))));
}

function nodeRow(node, row) {
  const isUp = node.role !== "down";
  const title = html("div", "node", html("b", "", node.name), html("span", `badge ${tone(node.role)}`, node.role));
  title.dataset.node = node.name;
  const stages = (node.lag ? REPLICA_STAGES : STAGES).map(({ column, label, value }) => {
    const text = isUp ? value(node) : null;
    return placed(figure(`stage ${text ? tone(node.role) : "idle"}`, label, text ?? "–"), row, column);
  });
  const facts = html("div", "facts",
    figure("", "sync", millis(node.sync_ms)),
    figure(node.short_of_room ? "short" : "", "disk free", isUp ? bytes(node.free_bytes) : "–"),
    figure("", "live orders", isUp ? whole(node.resting_orders) : "–"));
  return [placed(title, row, 1), ...stages, placed(facts, row, 7)];
}

function gateColumn({ column, label, lag, paired, single }, pair) {
  const primary = pair.nodes.find((node) => node.role === "primary" && node.epoch === pair.now.epoch);
  const rule = { "in sync": paired, alone: single, trading: single }[pair.state] ?? "shut";
  const gate = figure(`gate ${tone(pair.state)}`, label, primary ? `${whole(primary[lag])} waiting` : "–");
  gate.append(html("small", "rule", rule));
  return placed(gate, `1 / span ${pair.nodes.length}`, column);
}

const figure = (classes, label, text) => html("div", classes, html("small", "", label), html("span", "", text));

function placed(element, row, column) {
  Object.assign(element.style, { gridRow: row, gridColumn: column });
  return element;
}

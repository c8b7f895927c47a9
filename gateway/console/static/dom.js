// Helpers that make elements and format figures. Text only ever enters the page as text.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, classes, ...children) =>
  filled(document.createElement(tag), classes ? { class: classes } : {}, children);

export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const drawn = new Map();

// Redraws an element only if its data has changed, which keeps the focus and any selected text.
export function redraw(id, data, draw) {
  const json = JSON.stringify(data);
  if (drawn.get(id) !== json) byId(id).replaceChildren(...draw(data));
  drawn.set(id, json);
}

const TONES = {
  good: ["in sync", "trading", "primary", "can fail over"],
  calm: ["standby", "replica"],
  warn: ["alone", "waiting", "warning", "cannot fail over"],
  bad: ["halted", "no primary", "damaged", "down", "error", "critical"],
};

export const tone = (word) => Object.keys(TONES).find((name) => TONES[name].includes(word)) ?? "";

export const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
export const compact = new Intl.NumberFormat("en", { notation: "compact" }).format;
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;

export const clock = (timeMs) => new Date(timeMs).toISOString().slice(11, 23);

export function millis(value) {
  if (value === null) return "–";
  return value < 1000 ? `${threeDigits(value)} ms` : `${threeDigits(value / 1000)} s`;
}

export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(count || 1) / 10));
  return `${threeDigits(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

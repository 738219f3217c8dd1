// The two charts, drawn at the size that they have on the screen.

import { byteUnit, figure, space } from "./text.js";

const MARGIN = { left: 56, right: 4, top: 8, bottom: 20 };

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => power * factor >= least);
}

// Clears the chart and draws its axes. Returns a function that turns a column into points.
function frame(svg, times, highest, label, unit = 1) {
  const { width, height } = svg.getBoundingClientRect();
  const [bottom, right] = [height - MARGIN.bottom, width - MARGIN.right];
  const top = highest * 1.06 || 1;
  const now = times.at(-1);
  const seconds = Math.max(now - times[0], 1);
  const x = (time) => right - ((now - time) / seconds) * (right - MARGIN.left);
  const y = (value) => bottom - (value / top) * (bottom - MARGIN.top);
  svg.replaceChildren();
  const step = unit * roundStep(top / unit / 6);
  for (let value = 0; value <= top; value += step) {
    const at = y(value);
    svg.append(
      shape("line", { class: "grid", x1: MARGIN.left, x2: right, y1: at, y2: at }),
      shape("text", { x: MARGIN.left - 6, y: at + 4, "text-anchor": "end" }, label(value)),
    );
  }
  const gap = [5, 10, 20, 30, 60, 120, 300].find((each) => (each / seconds) * width > 80) ?? seconds;
  for (let ago = 0; ago <= seconds; ago += gap) {
    const text = !ago ? "now" : gap % 60 ? `−${Math.round(ago)} s` : `−${ago / 60} min`;
    const place = { x: x(now - ago), y: height - 4, "text-anchor": ago ? "middle" : "end" };
    svg.append(shape("text", place, text));
  }
  return (column) => column.map((value, index) => `${x(times[index])},${y(value)}`);
}

// `bands` are [name, colour, column], from the bottom up.
export function drawOccupancy(svg, history, bands, unit) {
  const highest = Math.max(...history.target, ...history.occupancy);
  const factor = unit === "bytes" ? byteUnit(highest)[0] : 1;
  const points = frame(svg, history.time, highest, (value) => space(value, unit), factor);
  let below = history.time.map(() => 0);
  for (const [name, colour, column] of bands) {
    const above = column.map((value, index) => value + below[index]);
    const outline = [...points(above), ...points(below).reverse()];
    const band = shape("polygon", { class: "band", points: outline.join(" ") });
    band.style.setProperty("--series", colour);
    band.append(shape("title", {}, `${name}: ${space(column.at(-1), unit)}`));
    svg.append(band);
    below = above;
  }
  svg.append(shape("polyline", { class: "target", points: points(history.target).join(" ") }));
}

export function drawPrice(svg, history) {
  const points = frame(svg, history.time, Math.max(...history.alpha), figure);
  svg.append(shape("polyline", { class: "price", points: points(history.alpha).join(" ") }));
}

// Two running totals, wcache's and LRU's, from the first sample on.

import { seconds, timeUnit } from "./format.js";

const MARGIN = { left: 68, right: 58, top: 16, bottom: 22 };
const GRID_LINES = 4;

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

function gridStep(highest) {
  const unit = 10 ** Math.floor(Math.log10(highest / GRID_LINES));
  return unit * [1, 1.5, 2, 3, 5, 10].find((step) => step * unit * GRID_LINES >= highest * 0.999);
}

export function drawChart(svg, samples) {
  const { width, height } = svg.getBoundingClientRect();
  const [first, last] = [samples[0], samples.at(-1)];
  const span = Math.max(1, last.time - first.time);
  const highest = Math.max(0.004, last.ours - first.ours, last.lru - first.lru);
  const unit = timeUnit(highest);
  const step = gridStep(highest / unit.size) * unit.size;
  const [left, right, floor] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => left + ((time - first.time) / span) * (right - left);
  const y = (cost) => floor - (cost / (step * GRID_LINES)) * (floor - MARGIN.top);

  const shapes = [
    shape("text", { x: left, y: height - 4 }, `${seconds(Math.round(span))} ago`),
    shape("text", { x: right, y: height - 4, "text-anchor": "end" }, "now"),
  ];
  for (let line = 0; line <= GRID_LINES; line++) {
    const level = y(line * step);
    shapes.push(
      shape("line", { x1: left, x2: right, y1: level, y2: level }),
      shape("text", { x: left - 8, y: level + 4, "text-anchor": "end" }, seconds(line * step, unit)),
    );
  }
  const lruIsHigher = last.lru - first.lru >= last.ours - first.ours;
  for (const [series, label] of [["lru", "LRU"], ["ours", "wcache"]]) {
    const points = samples.map((sample) => [x(sample.time), y(sample[series] - first[series])]);
    const apart = (series === "lru") === lruIsHigher ? -2 : 10;
    shapes.push(
      shape("polyline", { class: series, points: points.join(" ") }),
      shape("text", { class: series, x: right + 6, y: points.at(-1)[1] + apart }, label),
    );
  }
  svg.replaceChildren(...shapes);
}

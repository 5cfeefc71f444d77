"use strict";
// Elements and charts. Text only ever enters the page as text nodes, so a model's output cannot become markup.

const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const element = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const shape = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function table(caption, header, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, element("caption", {}, caption), row("th", header), ...rows.map((r) => row("td", r)));
}

function format(number, digits = 3) {
  if (number === null) return "n/a";
  if (Math.abs(number) >= 10 ** digits) return number.toFixed(0);
  const short = Number(number.toPrecision(digits));
  return short !== 0 && Math.abs(short) < 1e-3 ? short.toExponential() : String(short);
}
const signed = (number, digits) => (number > 0 ? "+" : "") + format(number, digits);
const clamp = (number, low, high) => Math.max(low, Math.min(high, number));
const largest = (numbers) => numbers.reduce((most, x) => Math.max(most, Math.abs(x)), 0);

// The index of the number closest to `target`.
const nearest = (numbers, target) =>
  numbers.reduce((best, x, i) => (Math.abs(x - target) < Math.abs(numbers[best] - target) ? i : best), 0);

// A map from the interval `from` onto the interval `to`, with its inverse.
function linear([a, b], [c, d]) {
  const map = (x) => (a === b ? (c + d) / 2 : c + ((x - a) / (b - a)) * (d - c));
  return Object.assign(map, { invert: (y) => a + ((y - c) / (d - c)) * (b - a) });
}

const polyline = (points) => points.map(([x, y], i) => `${i ? "L" : "M"}${x.toFixed(1)} ${y.toFixed(1)}`).join("");
const label = (text, x, y, anchor) => shape("text", { x, y, "text-anchor": anchor }, text);

// An SVG drawn in screen pixels. `draw` runs once it has a size and again whenever that changes.
function chart(description, draw) {
  const svg = shape("svg", { role: "img", "aria-label": description });
  new ResizeObserver(() => {
    const { width, height } = svg.getBoundingClientRect();
    if (width) svg.replaceChildren(...draw(width, height));
  }).observe(svg);
  return svg;
}
const pointerX = (event) => event.clientX - event.currentTarget.getBoundingClientRect().left;

// A labelled grid line for each value of `ticks`, from pixel `left` to pixel `right`.
function gridLines(ticks, y, left, right) {
  return ticks.flatMap((tick) => [
    shape("path", { class: "grid", d: `M${left} ${y(tick)}H${right}` }),
    label(format(tick), left - 7, y(tick) + 3, "end"),
  ]);
}

// One training curve. `mark(step)` moves its cursor, and choosing a point calls `onPick(step)`.
function trainingCurve({ title, steps, values }, onPick) {
  const [first, last] = [steps[0], steps.at(-1)];
  const range = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const reading = element("span");
  const [cursor, dot] = [shape("path", { class: "cursor" }), shape("circle", { r: 3 })];
  let x, y, bottom;
  let [marked, current] = [steps.length - 1, steps.length - 1];

  function point(i) {
    current = clamp(i, 0, steps.length - 1);
    reading.textContent = `${format(values[current])} at ${steps[current]}`;
    if (!x) return;
    cursor.setAttribute("d", `M${x(steps[current])} 6V${bottom}`);
    fill(dot, { cx: x(steps[current]), cy: y(values[current]) }, []);
  }

  const svg = chart(`${title}, from ${format(values[0])} to ${format(values.at(-1))}`, (width, height) => {
    const left = 9 + 6.5 * Math.max(...range.map((tick) => format(tick).length));
    bottom = height - 16;
    [x, y] = [linear([first, last], [left, width - 4]), linear(range, [bottom, 8])];
    point(current);
    return [
      ...gridLines([...new Set(range)], y, left, width - 4),
      label(`step ${first}`, left, height - 3, "start"),
      label(last, width - 4, height - 3, "end"),
      shape("path", { class: "curve", d: polyline(steps.map((step, i) => [x(step), y(values[i])])) }),
      cursor,
      dot,
    ];
  });
  svg.onpointermove = (event) => x && point(nearest(steps, x.invert(pointerX(event))));
  svg.onclick = () => onPick(steps[current]);
  const caption = element("figcaption", {}, element("b", { title }, title), reading);
  const node = element("figure", { tabindex: 0 }, caption, svg);
  node.onpointerleave = node.onblur = () => point(marked);
  node.onkeydown = (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (move) point(current + move * (event.shiftKey ? 50 : 1));
    if (event.key === "Enter") onPick(steps[current]);
  };
  point(current);
  return { node, mark: (step) => point((marked = nearest(steps, step))) };
}

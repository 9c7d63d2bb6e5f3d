// @ts-check
// Small SVG charts, and the one way in which this page makes elements.

import { number } from "./units.js";

/** How many seconds a chart shows at most. */
export const HISTORY = 120;
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [400, 160, 54, 8, 20];

/**
 * Strings become text nodes, so callers' text can never become markup.
 * @param {string} name
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
export function element(name, attributes = {}, ...children) {
  const isSvg = ["svg", "path", "line", "text"].includes(name);
  const made = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, String(value));
  made.append(...children);
  return made;
}

/** @param {number} value The nearest of 1, 2, 3, 5 and 10 times a power of ten that is not below it. */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 3, 5].find((step) => step * unit >= value) ?? 10);
}

/**
 * @param {Element} container
 * @param {{label: string, colour: string, values: number[]}[]} series One value a second, oldest first.
 * @param {{stacked?: boolean, least: number, format?: (value: number) => string}} options `least` is the lowest top of the scale.
 */
export function draw(container, series, { stacked = false, least, format = number }) {
  const count = series[0].values.length;
  let below = new Array(count).fill(0);
  const bands = series.map(({ colour, values }) => {
    const band = { colour, bottom: below, top: values.map((value, at) => (value || 0) + (stacked ? below[at] : 0)) };
    below = band.top;
    return band;
  });
  const highest = roundUp(Math.max(least, ...bands.flatMap((band) => band.top)));
  const span = Math.max(10, Math.ceil((count - 1) / 10) * 10);
  const y = (/** @type {number} */ value) => HEIGHT - BOTTOM - (value / highest) * (HEIGHT - BOTTOM - TOP);
  const points = (/** @type {number[]} */ values) =>
    values.map((value, at) => `${WIDTH - ((count - 1 - at) / span) * (WIDTH - LEFT)},${y(value)}`);

  const scale = [0, highest / 2, highest].flatMap((value) => [
    element("line", { x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    element("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ]);
  const times = [
    element("text", { x: LEFT, y: HEIGHT - 3 }, `${span} s ago`),
    element("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, "now"),
  ];
  const paths = bands.map(({ colour, top, bottom }) => {
    const outline = stacked ? [...points(top), ...points(bottom).reverse()] : points(top);
    return element("path", { class: stacked ? `area ${colour}` : colour, d: count ? `M${outline.join("L")}` : "" });
  });
  const legend = series.map(({ label, colour, values }) =>
    element("li", { class: colour }, element("span", {}, `${label} ${format(values.at(-1) ?? Number.NaN)}`)),
  );
  container.replaceChildren(
    element("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, "aria-hidden": "true" }, ...scale, ...times, ...paths),
    element("ul", { class: "legend" }, ...legend),
  );
}

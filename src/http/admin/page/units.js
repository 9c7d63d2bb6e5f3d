// @ts-check
// Figures as people read them: rounded, and with their unit.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

/** @param {number} value */
export const number = (value) => (Number.isFinite(value) ? compact.format(value < 10 ? Math.round(value * 10) / 10 : Math.round(value)) : "–");

/** @param {number} share */
export const percent = (share) => (Number.isFinite(share) ? `${(share * 100).toFixed(1)}%` : "–");

/** @param {number} bytes */
export function size(bytes) {
  if (!Number.isFinite(bytes)) return "–";
  const power = Math.min(3, Math.floor(Math.log10(bytes || 1) / 3));
  return `${number(bytes / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @type {[number, string][]} */
const TIMES = [[3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"], [1e-6, "µs"]];

/** @param {number} seconds */
export function duration(seconds) {
  if (!(seconds > 0)) return seconds === 0 ? "0" : "–";
  const [length, unit] = TIMES.find(([length]) => seconds >= length) ?? TIMES[4];
  return `${rough.format(seconds / length)} ${unit}`;
}

// Numbers as people read them.

const short = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

export const count = (value) => value.toLocaleString("en");

export const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");

export function seconds(value) {
  if (value >= 7200) return `${short(value / 3600)} h`;
  if (value >= 600) return `${short(value / 60)} min`;
  return value >= 1 || value === 0 ? `${short(value)} s` : `${short(value * 1000)} ms`;
}

export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, value)) / 3));
  return `${short(value / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

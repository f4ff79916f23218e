// The operator's name and colour for the console.
/* exported productName, applyColor */

const productName = document.title;

/** @typedef {number[]} Rgb Each channel from 0 to 255. */

/** @type {(color: Rgb) => number} As WCAG defines it. */
const luminance = (color) => {
  const [red, green, blue] = color.map((channel) => channel / 255).map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4));
  return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
};

/** @type {(color: Rgb, toward: number, isReadable: (luminance: number) => boolean) => string} */
const mixedUntil = (color, toward, isReadable) => {
  const mixes = Array.from({ length: 51 }, (_, step) => color.map((channel) => Math.round(channel + ((toward - channel) * step) / 50)));
  return `rgb(${mixes.find((mix) => isReadable(luminance(mix)))?.join(" ")})`;
};

/** Text needs a contrast of 4.5 with the page, so a colour is darkened or lightened as far as that takes. */
const applyColor = () => {
  const color = document.documentElement.dataset.color;
  if (!color) return;
  const digits = color.length === 4 ? color.replace(/\w/g, "$&$&") : color;
  const given = [1, 3, 5].map((at) => parseInt(digits.slice(at, at + 2), 16));
  const onLight = mixedUntil(given, 0, (own) => own <= 0.16);
  const onDark = mixedUntil(given, 255, (own) => own >= 0.26);
  document.documentElement.style.setProperty("--accent", `light-dark(${onLight}, ${onDark})`);
};

// Values as people read them.
/* exported counted, clipped, span, exactSpan, millis, percent, parseExactly, formatted */

/** @type {(count: number, one: string, many: string) => string} */
const counted = (count, one, many) => `${count.toLocaleString()} ${count === 1 ? one : many}`;

/** @type {(text: string, most: number) => string} */
const clipped = (text, most) => {
  const characters = [...text];
  return characters.length > most ? `${characters.slice(0, most - 1).join("").trimEnd()}…` : text;
};

/** @type {(seconds: number) => string} */
const span = (seconds) =>
  seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;

/** @type {(seconds: number) => string} In the form that the API reads back. */
const exactSpan = (seconds) => {
  const whole = Object.entries({ d: 86400, h: 3600, m: 60 }).find(([, length]) => seconds > 0 && seconds % length === 0);
  return whole ? `${seconds / whole[1]}${whole[0]}` : `${seconds}s`;
};

/** @type {(time: number | null) => string} */
const millis = (time) =>
  time === null ? "–" : `${time.toLocaleString([], { maximumFractionDigits: time < 10 ? 1 : 0 })} ms`;

/** @type {(share: number | null) => string} Rounded down, so that only no failure is 100%. */
const percent = (share) => (share === null ? "–" : `${(Math.floor(share * 1000 + 1e-9) / 10).toLocaleString()}%`);

/**
 * Like `JSON.parse`, but an integer that a number cannot hold is written out again with all its digits,
 * in the browsers that can do so.
 */
const parseExactly = (/** @type {string} */ text) => {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const keep = (_, value, context) =>
    rawJSON && context && typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER ? rawJSON(context.source) : value;
  return JSON.parse(text, keep);
};

/**
 * JSON text, indented. It is not parsed and written again, which would round large numbers.
 * Other text stays as it is.
 * @type {(text: string) => string}
 */
const formatted = (text) => {
  try {
    JSON.parse(text);
  } catch {
    return text;
  }
  let depth = 0;
  const newLine = () => `\n${"  ".repeat(Math.min(depth, 40))}`;
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token === "{" || token === "[") {
      depth++;
      return token + newLine();
    }
    if (token === "}" || token === "]") {
      depth--;
      return newLine() + token;
    }
    if (token === ",") return token + newLine();
    return token === ":" ? ": " : token.trim();
  });
};

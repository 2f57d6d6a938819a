// Showing JSON as it is stored. Parsing it would round numbers, drop their last zeros and reorder keys.

const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|[{[]\s*[}\]]|[{}[\],:]|[^\s{}[\],:"]+/g;
const DEEPEST_INDENT = 20;

/** The last few results, since the page is drawn far more often than a job changes. @type {Map<string, {json: string, text?: string}>} */
const shown = new Map();

/**
 * A member of an object, indented. `undefined` if there is none.
 * @param {string} json @param {string[]} path The names that lead to it.
 */
export function memberAsStored(json, ...path) {
  const known = shown.get(`${path}`);
  if (known?.json === json) return known.text;
  const tokens = path.reduce(member, [...(json.match(TOKENS) ?? [])]);
  const text = tokens.length > 0 ? indented(tokens) : undefined;
  shown.set(`${path}`, { json, text });
  return text;
}

/** @param {string[]} object @param {string} name */
function member(object, name) {
  let [depth, start] = [0, -1];
  for (const [place, token] of object.entries()) {
    if (depth === 1 && start >= 0 && (token === "," || token === "}")) return object.slice(start, place);
    if (depth === 1 && token === ":" && object[place - 1] === JSON.stringify(name)) start = place + 1;
    depth += depthChange(token);
  }
  return [];
}

/** @param {string[]} tokens */
function indented(tokens) {
  let depth = 0;
  const pieces = tokens.map((token) => {
    const change = depthChange(token);
    depth += change;
    const newLine = `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
    if (change < 0) return newLine + token;
    return change > 0 || token === "," ? token + newLine : token === ":" ? ": " : token;
  });
  return pieces.join("");
}

/** @param {string} token */
const depthChange = (token) => Number(token === "{" || token === "[") - Number(token === "}" || token === "]");

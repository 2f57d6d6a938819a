// Making the page show a description of it. Only what differs is touched, so a refresh keeps the focus, a selection
// and a scroll position. Text only ever becomes a text node, so nothing that users wrote can be markup.

/**
 * Attributes and `on…` handlers, and these:
 * - `key` tells an element from its siblings, wherever it moves.
 * - `steady` keeps the children in place while the pointer is on one that can be clicked. See `holdInPlace`.
 * - `value` and `checked` set a control. With `appliesOnChange`, what is being typed stays until `value` changes.
 * - `startsOpen` opens a `details` when it first appears.
 * @typedef {{key?: string, steady?: "rows" | "buttons", style?: Record<string, string>, [name: string]: unknown}} Props
 * @typedef {{tag: string, props: Props, children: Child[]}} View
 * @typedef {View | string | false | null | undefined | Children} Child
 * @typedef {Child[]} Children
 */

const NOT_ATTRIBUTES = ["key", "steady", "value", "checked", "appliesOnChange", "startsOpen"];

/** @type {WeakMap<Node, {key: string, props: Props}>} */
const drawn = new WeakMap();
/** What a mouse or a pen is on. @type {Element | null} */
let pointed = null;
/** The button that was last pressed. @type {Element | null} */
let pressed = null;
/** What has the focus, and what is near it. @type {{element: HTMLElement, bar: Element | null, rows: Element[]} | undefined} */
let focused;

/**
 * Describes an element.
 * @param {string} selector A tag, and any classes after dots.
 * @param {Props} [props]
 * @param {Children} children
 * @returns {View}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return { tag, props: classes.length > 0 ? { ...props, class: classes.join(" ") } : props, children };
}

/** @param {Element} root @param {Children} children */
export function draw(root, ...children) {
  const isPage = !(root instanceof HTMLDialogElement);
  if (isPage) noteFocus(root);
  drawChildren(root, children);
  if (isPage) keepFocus(root);
}

/** Has the page drawn again soon. */
export function redraw() {
  dispatchEvent(new Event("redraw"));
}

/** @param {Element} parent @param {Children} children */
function drawChildren(parent, children) {
  const left = new Map([...parent.childNodes].map((node, place) => [drawn.get(node)?.key ?? place, node]));
  const nodes = flatten(children).flatMap((child, place) => {
    if (!child) return [];
    const key = typeof child === "string" ? `${place}` : `${child.tag} ${child.props.key ?? `at ${place}`}`;
    const node = drawNode(left.get(key), child, key);
    left.delete(key);
    return [node];
  });
  const steady = drawn.get(parent)?.props.steady;
  if (steady && parent.contains(pointed?.closest("a, button, .actions") ?? null)) return holdInPlace(parent, nodes, steady);
  parent.removeAttribute("data-held");
  left.forEach((node) => node.remove());
  nodes.forEach((node, place) => parent.childNodes[place] === node || parent.insertBefore(node, parent.childNodes[place] ?? null));
}

/**
 * So that no refresh puts another action under the pointer: what has gone stays, switched off, and new rows wait.
 * New buttons come first, since a bar of buttons grows to the left.
 * @param {Element} parent @param {Node[]} nodes @param {"rows" | "buttons"} kind
 */
function holdInPlace(parent, nodes, kind) {
  if (kind === "buttons") parent.prepend(...nodes.filter((node) => !node.parentNode));
  const shown = [...parent.children];
  shown.forEach((child) => child.toggleAttribute("data-gone", !nodes.includes(child)));
  parent.toggleAttribute("data-held", shown.length !== nodes.length || shown.some((child, place) => child !== nodes[place]));
}

/** @param {ChildNode | undefined} old @param {View | string} view @param {string} key */
function drawNode(old, view, key) {
  if (typeof view === "string") {
    const text = old instanceof Text ? old : new Text();
    drawn.set(text, { key, props: {} });
    return drawText(text, view);
  }
  const element = old instanceof HTMLElement ? old : document.createElement(view.tag);
  const { props } = view;
  const before = drawn.get(element)?.props ?? {};
  drawn.set(element, { key, props });
  element.removeAttribute("data-gone");
  for (const name of Object.keys({ ...before, ...props })) {
    if (props[name] !== before[name] && !NOT_ATTRIBUTES.includes(name)) setProp(element, name, props[name]);
  }
  drawChildren(element, view.children);
  if (!old && props.startsOpen) element.setAttribute("open", "");
  if ("checked" in props) Object.assign(element, { checked: props.checked });
  if (typeof props.value === "string" && !(props.appliesOnChange && props.value === before.value)) setValue(element, props.value);
  return element;
}

/** A space that has been typed at the end stays, though it is not a part of the value. @param {HTMLElement} control @param {string} value */
function setValue(control, value) {
  if (Reflect.get(control, "value").trim() !== value.trim()) Reflect.set(control, "value", value);
}

/** Output that is selected stays as it is, but for additions. @param {Text} node @param {string} text */
function drawText(node, text) {
  const selection = getSelection();
  if (text.startsWith(node.data)) {
    if (text.length > node.length) node.appendData(text.slice(node.length));
  } else if (!(node.parentElement?.closest("pre") && selection && !selection.isCollapsed && selection.containsNode(node, true))) {
    node.data = text;
  }
  return node;
}

/** @param {HTMLElement} element @param {string} name @param {unknown} value */
function setProp(element, name, value) {
  if (name.startsWith("on")) Reflect.set(element, name, value);
  else if (name === "style") Object.assign(element.style, value);
  else if (value === undefined || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : String(value));
}

/** @param {Children} children @returns {Exclude<Child, Children>[]} */
function flatten(children) {
  return children.flatMap((child) => (Array.isArray(child) ? flatten(child) : [child]));
}

/** @param {Element} root */
function noteFocus(root) {
  const element = document.activeElement;
  if (element instanceof HTMLElement && root.contains(element)) {
    const row = element.closest("tr, li");
    const rows = [...(row?.parentElement?.children ?? [])];
    const place = row ? rows.indexOf(row) : 0;
    focused = { element, bar: element.parentElement, rows: [...rows.slice(place), ...rows.slice(0, place).reverse()] };
  } else if (element === document.body && focused?.element.isConnected) {
    focused = undefined;
  }
}

/**
 * The focus of something that has gone moves to a link nearby, so that a second Enter does no harm. Only a button that
 * was pressed hands it to its opposite, as Pause does to Resume.
 * @param {Element} root
 */
function keepFocus(root) {
  if (!focused || document.activeElement !== document.body) return;
  const { element, bar, rows } = focused;
  const pair = element === pressed && element.dataset.pair;
  const heirs = [element, pair && bar?.querySelector(`[data-pair="${pair}"]`), ...rows.map((row) => row.querySelector("a")), root.querySelector("h1")];
  const heir = heirs.find((it) => it && it.isConnected);
  if (heir instanceof HTMLElement) heir.focus({ preventScroll: true });
}

/** @param {PointerEvent} event @param {EventTarget | null} target */
function point(event, target) {
  pointed = event.pointerType !== "touch" && target instanceof Element ? target : null;
  if (document.querySelector("[data-held]")) redraw();
}

addEventListener("pointerover", (event) => point(event, event.target));
addEventListener("pointerout", (event) => point(event, event.relatedTarget));

// A button acts once for a double click or a key that is held down, and not at all while it is switched off.
addEventListener("click", (event) => {
  const button = event.target instanceof Element ? event.target.closest("button") : null;
  const isRepeat = event.detail > 1 && !button?.hasAttribute("data-repeats");
  if (button && (isRepeat || button.closest('[data-gone], [aria-disabled="true"]'))) {
    event.preventDefault();
    event.stopPropagation();
  } else {
    pressed = button ?? pressed;
  }
}, true);
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault(), true);

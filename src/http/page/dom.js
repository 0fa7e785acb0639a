// Views describe elements with `h`, and `patch` changes only what differs, so that focus, selected text and
// a tap under way outlive an update. Strings only ever become text nodes: nothing here parses markup.

/**
 * @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => void)>} Props
 *   attributes, and also `key`, `on<event>` handlers and `--custom` style properties
 * @typedef {{tag: string, props: Props, children: Described[]}} View
 * @typedef {View | string} Described
 * @typedef {Described | false | undefined} Child
 */

const SVG_TAGS = new Set(["svg", "path"]);

/** @type {WeakMap<Node, View>} */
const drawn = new WeakMap();

/**
 * @param {string} selector a tag and its classes, as in `p.note`
 * @param {Props} props
 * @param {(Child | Child[])[]} children
 * @returns {View}
 */
export function h(selector, props = {}, ...children) {
  const [tag = "div", ...classes] = selector.split(".");
  const className = [...classes, props.class].filter(Boolean).join(" ") || undefined;
  return { tag, props: { ...props, class: className }, children: present(children.flat()) };
}

/**
 * @template T
 * @param {(T | false | undefined | "")[]} items
 * @returns {T[]}
 */
export function present(items) {
  return /** @type {T[]} */ (items.filter(Boolean));
}

/**
 * Builds a costly view once for each answer. `patch` then skips it.
 * @template {object} Answer
 * @template Result
 * @param {(answer: Answer) => Result} build
 * @returns {(answer: Answer) => Result}
 */
export function once(build) {
  /** @type {WeakMap<Answer, Result>} */
  const built = new WeakMap();
  return (answer) => {
    const result = built.get(answer) ?? build(answer);
    built.set(answer, result);
    return result;
  };
}

/**
 * @param {Element} parent
 * @param {Described[]} children
 */
export function patch(parent, children) {
  const old = new Map(
    [...parent.childNodes].map((node, index) => [description(drawn.get(node), index), node]),
  );
  const nodes = children.map((child, index) => update(old.get(description(child, index)), child));
  const kept = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!kept.has(node)) node.remove();

  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * @param {Described | undefined} child
 * @param {number} index
 */
function description(child, index) {
  if (typeof child !== "object") return `text ${index}`;
  return child.props.key === undefined ? `${child.tag} ${index}` : `${child.tag} key ${child.props.key}`;
}

/**
 * @param {ChildNode | undefined} node
 * @param {Described} child
 * @returns {ChildNode}
 */
function update(node, child) {
  if (typeof child === "string") {
    const text = node ?? document.createTextNode(child);
    if (text.nodeValue !== child) text.nodeValue = child;
    return text;
  }
  const element = /** @type {HTMLElement | SVGElement | undefined} */ (node) ?? create(child.tag);
  if (drawn.get(element) === child) return element;
  const before = drawn.get(element)?.props ?? {};
  for (const name of Object.keys({ ...before, ...child.props })) {
    if (name !== "key" && before[name] !== child.props[name]) setProp(element, name, child.props[name]);
  }
  drawn.set(element, child);
  patch(element, child.children);
  return element;
}

/** @param {string} tag */
function create(tag) {
  return SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
}

/**
 * @param {HTMLElement | SVGElement} element
 * @param {string} name
 * @param {Props[string]} value
 */
function setProp(element, name, value) {
  if (name.startsWith("on")) Reflect.set(element, name, value);
  // The content security policy bars the style attribute, but not the CSS object model.
  else if (name.startsWith("--")) element.style.setProperty(name, String(value ?? ""));
  else if (value === undefined || value === false) element.removeAttribute(name);
  else element.setAttribute(name, value === true ? "" : String(value));
}

// Builds elements from text alone, never from markup, and updates the page in place, so that no click or focus is lost.

/** @import { Child, Title } from "./types.js" */

const SVG_TAGS = new Set(["svg", "g", "path", "circle", "line", "text"]);

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean | undefined>} attributes
 * @param {(Child | Child[])[]} children
 * @returns {Element}
 */
export function h(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) element.setAttribute(name, String(value));
  }
  for (const child of children.flat()) {
    if (child) element.append(child);
  }
  return element;
}

/** @param {string} id @returns {HTMLElement} */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page lacks #${id}`);
  return element;
}

/** @param {string} id @param {(Child | Child[])[]} children @returns {void} */
export function show(id, ...children) {
  patchChildren(byId(id), h("div", {}, ...children));
}

/** @param {Node} node @returns {string} */
const keyOf = (node) => `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;

/** @param {Element} old @param {Element} fresh @returns {void} */
function patchChildren(old, fresh) {
  const spare = [...old.childNodes];
  const wanted = [...fresh.childNodes].map((child) => {
    const at = spare.findIndex((other) => keyOf(other) === keyOf(child));
    return at < 0 ? child : patch(spare.splice(at, 1)[0], child);
  });
  spare.forEach((child) => child.remove());
  wanted.forEach((child, at) => {
    if (old.childNodes[at] !== child) old.insertBefore(child, old.childNodes[at] ?? null);
  });
}

/** @param {ChildNode} old @param {ChildNode} fresh @returns {ChildNode} */
function patch(old, fresh) {
  if (old instanceof Element && fresh instanceof Element) {
    for (const name of old.getAttributeNames()) {
      if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    patchChildren(old, fresh);
  } else if (old.nodeValue !== fresh.nodeValue) {
    old.nodeValue = fresh.nodeValue;
  }
  return old;
}

/**
 * Handles clicks on all elements that have, or will have, a data attribute.
 * @param {string} name
 * @param {(value: string, element: Element, event: MouseEvent) => void} handle
 * @returns {void}
 */
export function onClick(name, handle) {
  document.addEventListener("click", (event) => {
    const element = event.target instanceof Element && event.target.closest(`[data-${name}]:not([aria-disabled])`);
    if (element) handle(element.getAttribute(`data-${name}`) ?? "", element, event);
  });
}

/**
 * One that is `disabled` would lose the focus.
 * @param {string} label
 * @param {boolean} isEnabled
 * @param {Parameters<typeof h>[1]} attributes
 * @returns {Element}
 */
export const button = (label, isEnabled, attributes) => h("button", { ...attributes, "aria-disabled": !isEnabled }, label);

/** @param {number} number @returns {string} */
export const count = (number) => Math.round(number).toLocaleString("en");

/** @param {number} number @param {string} noun @returns {string} */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number} unixMillis @returns {string} */
export const clockTime = (unixMillis) => new Date(unixMillis).toLocaleTimeString("en-GB");

/** @param {Title} title @returns {Element} */
export const shardTitle = ({ service, number }) =>
  h("span", { class: "title" }, h("bdi", { title: service }, service), number !== null && h("small", {}, `#${number}`));

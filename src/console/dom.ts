/** Builds DOM elements from values. A string always becomes a text node, and is never parsed as markup. */

export type Child = Node | string | number | false | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => void)>;

const nodesOf = (child: Child): (Node | string)[] =>
  Array.isArray(child)
    ? child.flatMap(nodesOf)
    : child === false || child === undefined
      ? []
      : [typeof child === 'number' ? String(child) : child];

/** Sets an element's attributes and replaces its children. A function, such as `onclick`, becomes a listener. */
export function fill<Target extends Element>(
  element: Target,
  attributes: Attributes,
  ...children: Child[]
): Target {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name.slice('on'.length), value);
    else if (value !== undefined && value !== false)
      element.setAttribute(name, value === true ? '' : String(value));
  }
  element.replaceChildren(...nodesOf(children));
  return element;
}

/** Creates an HTML element. `h` is the conventional name from hyperscript. */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
) {
  return fill(document.createElement(tag), attributes, children);
}

/** Updates only the children that differ, so that focus, text selection and scroll position survive a refresh. */
export function patch(parent: Element, ...children: Child[]): void {
  merge(parent, [...h('div', {}, children).childNodes]);
}

function merge(parent: Element, wanted: ChildNode[]): void {
  const present = [...parent.childNodes];
  wanted.forEach((fresh, at) => {
    const old = present[at];
    if (!old) return parent.append(fresh);
    // This comparison ignores event listeners, so controls that look alike but act differently need a `data-key`.
    if (old.isEqualNode(fresh)) return;
    if (old instanceof Element && fresh instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode()))
      merge(old, [...fresh.childNodes]);
    else old.replaceWith(fresh);
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

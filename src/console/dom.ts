/** Elements from values. A string only ever becomes a text node. */

export type Child = Node | string | number | false | undefined | Child[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => void)>;

const nodesOf = (child: Child): (Node | string)[] =>
  Array.isArray(child)
    ? child.flatMap(nodesOf)
    : child === false || child === undefined
      ? []
      : [typeof child === 'number' ? String(child) : child];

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

export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: Child[]
) {
  return fill(document.createElement(tag), attributes, children);
}

/** Changes only what differs, so that focus, a selection and a scroll position outlast a refresh. */
export function patch(parent: Element, ...children: Child[]): void {
  merge(parent, [...h('div', {}, children).childNodes]);
}

function merge(parent: Element, wanted: ChildNode[]): void {
  const present = [...parent.childNodes];
  wanted.forEach((fresh, at) => {
    const old = present[at];
    if (!old) return parent.append(fresh);
    // What a control does is not in its markup, so `data-key` says whether it is the same one.
    if (old.isEqualNode(fresh)) return;
    if (old instanceof Element && fresh instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode()))
      merge(old, [...fresh.childNodes]);
    else old.replaceWith(fresh);
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

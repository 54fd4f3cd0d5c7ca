/** Builds DOM elements from values. A string always becomes a text node, and is never parsed as markup. */

export type DomChild = Node | string | number | false | undefined | DomChild[];
type Attributes = Record<string, string | number | boolean | undefined | ((event: Event) => void)>;

const toNodes = (child: DomChild): (Node | string)[] =>
  Array.isArray(child)
    ? child.flatMap(toNodes)
    : child === false || child === undefined
      ? []
      : [typeof child === 'number' ? String(child) : child];

/** Sets an element's attributes and replaces its children. A function, such as `onclick`, becomes a listener. */
export function populateElement<Target extends Element>(
  element: Target,
  attributes: Attributes,
  ...children: DomChild[]
): Target {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name.slice('on'.length), value);
    else if (value !== undefined && value !== false)
      element.setAttribute(name, value === true ? '' : String(value));
  }
  element.replaceChildren(...toNodes(children));
  return element;
}

/** Creates an HTML element. `h` is the conventional name from hyperscript. */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  attributes: Attributes = {},
  ...children: DomChild[]
) {
  return populateElement(document.createElement(tag), attributes, children);
}

/** Updates only the children that differ, so that focus, text selection and scroll position survive a refresh. */
export function patchChildren(parent: Element, ...children: DomChild[]): void {
  mergeChildren(parent, [...h('div', {}, children).childNodes]);
}

function mergeChildren(parent: Element, newChildren: ChildNode[]): void {
  const oldChildren = [...parent.childNodes];
  newChildren.forEach((newChild, index) => {
    const oldChild = oldChildren[index];
    if (!oldChild) return parent.append(newChild);
    // This comparison ignores event listeners, so controls that look alike but act differently need a `data-key`.
    if (oldChild.isEqualNode(newChild)) return;
    if (
      oldChild instanceof Element &&
      newChild instanceof Element &&
      oldChild.cloneNode().isEqualNode(newChild.cloneNode())
    )
      mergeChildren(oldChild, [...newChild.childNodes]);
    else oldChild.replaceWith(newChild);
  });
  for (const oldChild of oldChildren.slice(newChildren.length)) oldChild.remove();
}

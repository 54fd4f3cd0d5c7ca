/**
 * A part of a prompt template: literal text, a `{{name}}` argument, or a `{{#if name}}…{{else}}…{{/if}}` block. Any
 * other use of braces is literal text.
 */
export type PromptPart =
  string | { name: string } | { name: string; then: PromptPart[]; otherwise: PromptPart[] };

/** Thrown for an `{{#if}}` block that is not closed or is nested too deeply. */
export class PromptTemplateError extends Error {}

const TAG = /(\{\{ *(?:#if +[\w.-]+|\/if|[\w.-]+) *\}\})/;
const MAX_DEPTH = 16;

export function listTemplateNames(text: string): string[] {
  return [...new Set([...text.matchAll(/\{\{ *(?:#if +)?([\w.-]+) *\}\}/g)].map(([, name = '']) => name))];
}

export function parsePromptTemplate(text: string, declaredNames: string[]): PromptPart[] {
  const rootParts: PromptPart[] = [];
  // The stack of open `{{#if}}` blocks. One that does not test a declared argument has no `otherwise`, and its
  // `{{#if}}`, `{{else}}` and `{{/if}}` are kept as text.
  const openBlocks: { outer: PromptPart[]; otherwise?: PromptPart[] }[] = [];
  let parts = rootParts;
  text.split(TAG).forEach((piece, index) => {
    const tag = index % 2 === 1 ? piece.slice(2, -2).trim() : '';
    const condition = /^#if +(.*)/.exec(tag)?.[1];
    const innermost = openBlocks.at(-1);
    if (condition !== undefined) {
      const block = declaredNames.includes(condition)
        ? { name: condition, then: [], otherwise: [] }
        : undefined;
      openBlocks.push({ outer: parts, otherwise: block?.otherwise });
      if (block && openBlocks.length > MAX_DEPTH)
        throw new PromptTemplateError(`{{#if}} blocks can be nested at most ${MAX_DEPTH} levels deep.`);
      parts.push(block ?? piece);
      parts = block?.then ?? parts;
    } else if (tag === 'else' && innermost?.otherwise) parts = innermost.otherwise;
    else {
      const closedBlock = tag === '/if' ? openBlocks.pop() : undefined;
      if (closedBlock?.otherwise) parts = closedBlock.outer;
      else parts.push(declaredNames.includes(tag) ? { name: tag } : piece);
    }
  });
  if (openBlocks.some(({ otherwise }) => otherwise))
    throw new PromptTemplateError('An {{#if}} has no {{/if}}.');
  return rootParts;
}

/** Renders a template. Tags inside a value are not expanded. `renderMissing` supplies the text of a missing value. */
export function renderPrompt(
  parts: PromptPart[],
  values: Map<string, string>,
  renderMissing: (name: string) => string,
): string {
  const render = (part: PromptPart): string => {
    if (typeof part === 'string') return part;
    const value = values.get(part.name);
    if (!('then' in part)) return value ?? renderMissing(part.name);
    return (value ? part.then : part.otherwise).map(render).join('');
  };
  return parts.map(render).join('');
}

/** A prompt's text: `{{name}}` and `{{#if name}}…{{else}}…{{/if}}` for its arguments. Other braces are text. */
export type PromptPart =
  string | { name: string } | { name: string; then: PromptPart[]; otherwise: PromptPart[] };

export class PromptTextError extends Error {}

const TAG = /(\{\{ *(?:#if +[\w.-]+|\/if|[\w.-]+) *\}\})/;
const MAX_DEPTH = 16;

export function namesIn(text: string): string[] {
  return [...new Set([...text.matchAll(/\{\{ *(?:#if +)?([\w.-]+) *\}\}/g)].map(([, name = '']) => name))];
}

export function parsePromptText(text: string, declared: string[]): PromptPart[] {
  const top: PromptPart[] = [];
  /** An `if` on something that is no argument is text, with its `else` and its end. */
  const open: { outer: PromptPart[]; otherwise?: PromptPart[] }[] = [];
  let parts = top;
  text.split(TAG).forEach((piece, index) => {
    const tag = index % 2 === 1 ? piece.slice(2, -2).trim() : '';
    const condition = /^#if +(.*)/.exec(tag)?.[1];
    const innermost = open.at(-1);
    if (condition !== undefined) {
      const block = declared.includes(condition) ? { name: condition, then: [], otherwise: [] } : undefined;
      if (open.push({ outer: parts, otherwise: block?.otherwise }) > MAX_DEPTH && block)
        throw new PromptTextError(`{{#if}} goes ${MAX_DEPTH} levels deep at most.`);
      parts.push(block ?? piece);
      parts = block?.then ?? parts;
    } else if (tag === 'else' && innermost?.otherwise) parts = innermost.otherwise;
    else if (tag === '/if' && open.pop()?.otherwise) parts = innermost?.outer ?? top;
    else parts.push(declared.includes(tag) ? { name: tag } : piece);
  });
  if (open.some(({ otherwise }) => otherwise)) throw new PromptTextError('An {{#if}} has no {{/if}}.');
  return top;
}

/** A value is never read for tags. `absent` gives the text for an argument that has none. */
export function renderPrompt(
  parts: PromptPart[],
  values: Map<string, string>,
  absent: (name: string) => string,
): string {
  const render = (part: PromptPart): string => {
    if (typeof part === 'string') return part;
    const value = values.get(part.name);
    if (!('then' in part)) return value ?? absent(part.name);
    return (value ? part.then : part.otherwise).map(render).join('');
  };
  return parts.map(render).join('');
}

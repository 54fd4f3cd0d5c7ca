import type { InterpolatedString } from '../references/reference-resolver.ts';

/** Parsed text with `{{name}}` placeholders. Other braces, as in `--format {{.Names}}`, are plain text. */
export type Template = readonly (InterpolatedString[number] | { parameter: string })[];

/** The escape sequence for a literal `{{`. */
export const ESCAPED_BRACES = "{{'{{'}}";

/**
 * Parses text into literal parts and placeholders. A name that contains a dot or does not start with a letter counts as
 * a placeholder only if it is in `parameters`.
 */
export function parseTemplate(text: string, parameters?: ReadonlyMap<string, unknown>): Template {
  return text
    .split(/(\{\{'\{\{'\}\}|\{\{\s*[\w.-]+\s*\}\})/)
    .map((part, index) => {
      const name = part.slice(2, -2).trim();
      if (index % 2 === 0 || part === ESCAPED_BRACES) return part === ESCAPED_BRACES ? '{{' : part;
      return /^[A-Za-z][\w-]*$/.test(name) || parameters?.has(name) ? { parameter: name } : part;
    })
    .filter((part) => part !== '');
}

export function isPlaceholder(part: Template[number]): part is { parameter: string } {
  return typeof part !== 'string' && 'parameter' in part;
}

export function listPlaceholderNames(template: Template): string[] {
  return template.flatMap((part) => (isPlaceholder(part) ? part.parameter : []));
}

/** Returns a template's text, or `undefined` if the template contains a placeholder or a reference. */
export function getLiteralText(template: Template | undefined): string | undefined {
  return template?.every((part) => typeof part === 'string') ? template.join('') : undefined;
}

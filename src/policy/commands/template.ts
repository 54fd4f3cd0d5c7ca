import type { Text } from '../references.ts';

/** Text with `{{name}}` placeholders. Other braces, as in `--format {{.Names}}`, are text. */
export type Template = readonly (Text[number] | { parameter: string })[];

/** Stands for two opening braces that begin no placeholder. */
export const BRACES = "{{'{{'}}";

/** A name of another form than a plain word is a placeholder only where `parameters` has it. */
export function parseTemplate(text: string, parameters?: ReadonlyMap<string, unknown>): Template {
  return text
    .split(/(\{\{'\{\{'\}\}|\{\{\s*[\w.-]+\s*\}\})/)
    .map((part, index) => {
      const name = part.slice(2, -2).trim();
      if (index % 2 === 0 || part === BRACES) return part === BRACES ? '{{' : part;
      return /^[A-Za-z][\w-]*$/.test(name) || parameters?.has(name) ? { parameter: name } : part;
    })
    .filter((part) => part !== '');
}

export function isParameter(part: Template[number]): part is { parameter: string } {
  return typeof part !== 'string' && 'parameter' in part;
}

export function parametersOf(template: Template): string[] {
  return template.flatMap((part) => (isParameter(part) ? part.parameter : []));
}

/** The text of a template that has no placeholder. */
export function literalOf(template: Template | undefined): string | undefined {
  return template?.every((part) => typeof part === 'string') ? template.join('') : undefined;
}

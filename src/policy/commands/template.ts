/** Text with `{{name}}` placeholders. Other braces, as in `--format {{.Names}}`, are text. */
export type Template = readonly (string | { parameter: string })[];

export function parseTemplate(text: string): Template {
  return text
    .split(/\{\{\s*([A-Za-z][\w-]*)\s*\}\}/)
    .map((part, index) => (index % 2 === 1 ? { parameter: part } : part))
    .filter((part) => part !== '');
}

export function parametersOf(template: Template): string[] {
  return template.flatMap((part) => (typeof part === 'string' ? [] : part.parameter));
}

/** The text of a template that has no placeholder. */
export function literalOf(template: Template | undefined): string | undefined {
  return template?.every((part) => typeof part === 'string') ? template.join('') : undefined;
}

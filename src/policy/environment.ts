import type { Report } from './problems.ts';
import { parseTemplate, type Template } from './template.ts';

/** The gateway's variables, of which a policy takes those that it names. */
export type Environment = Readonly<Record<string, string | undefined>>;

const REFERENCE = /(\{env:[^}]*\}|\{file:[^}]*\}|\$\{vault:[^}]*\})/;

/** A value of a tool's `env`. What a `{env:NAME}` brings in is text, and is never read for placeholders. */
export function compileEnvValue(text: string, environment: Environment, report: Report): Template {
  return text.split(REFERENCE).flatMap((part, index) => {
    if (index % 2 === 0) return parseTemplate(part);
    const [, name, fallback] = /^\{env:([A-Za-z_]\w*)(?::-(.*))?\}$/s.exec(part) ?? [];
    if (name === undefined) {
      report.error(
        `${part} is not a reference that this release reads. Write {env:NAME} or {env:NAME:-default}.`,
      );
      return [];
    }
    const set = Object.hasOwn(environment, name) ? environment[name] : undefined;
    const value = fallback === undefined ? set : set || fallback;
    if (value === undefined)
      report.error(`The variable ${name} is not set. Set it, or write {env:${name}:-default}.`);
    return value ?? [];
  });
}

import type { Report } from './problems.ts';
import { parseTemplate, type Template } from './commands/template.ts';

/** The gateway's variables, of which a policy takes those that it names. */
export type Environment = Readonly<Record<string, string | undefined>>;

/** Every variable is set, to its own reference: for a policy that is only looked at, away from the gateway's. */
export const REFERENCES: Environment = new Proxy(
  {},
  { get: (_, name) => `{env:${String(name)}}`, getOwnPropertyDescriptor: () => ({ configurable: true }) },
);

const REFERENCE = /(\{env:[^}]*\}|\{file:[^}]*\}|\$\{vault:[^}]*\})/;

/** A value of a tool's `env`. What a `{env:NAME}` brings in is text, and is never read for placeholders. */
export function compileEnvValue(
  text: string,
  parameters: ReadonlyMap<string, unknown>,
  environment: Environment,
  report: Report,
): Template {
  const shellStyle = /\$\{?([A-Z_][A-Z\d_]+)\b/.exec(text)?.[1];
  if (shellStyle)
    report.warn(
      `$${shellStyle} is not expanded. For the gateway’s variable write {env:${shellStyle}}; for the room’s, use "script".`,
    );
  return text.split(REFERENCE).flatMap((part, index) => {
    if (index % 2 === 0) return parseTemplate(part, parameters);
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

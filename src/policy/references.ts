/**
 * Resolves references in a policy's strings, such as `{env:NAME}` and `{file:PATH}`. Only the policy's own text is
 * searched for references, never the values that they resolve to.
 */
import { dirname, isAbsolute, join } from 'node:path';
import { parseEnv } from 'node:util';
import { codeOf } from '../errors.ts';
import { type Environment, REFERENCES } from './environment.ts';
import { type PolicyReader, whyUnreadable } from './files/reader.ts';
import { decodeText } from './files/source.ts';
import type { Report } from './problems.ts';

export const VAULT_NAME = /^[A-Za-z0-9][\w.-]{0,62}\/[A-Za-z0-9][\w.-]{0,62}$/;

/** A reference that can be resolved only when a call is made. */
export type Late = { vault: string } | { caller: 'name' | 'email' };
/**
 * A string whose environment variable and file references have been resolved. A `secret` part holds the value of an
 * `{env:…}` or `{file:…}` reference.
 */
export type Text = readonly (string | { secret: string } | Late)[];

/** The values of the deferred references, for one call. */
export interface LateValues {
  vault: ReadonlyMap<string, string>;
  /** Omitted if the string is shared by all of a room's callers, or is used without a caller. */
  caller?: { name: string; email: string };
}

/** Returns the text of one part. Without `values`, a deferred reference is rendered as its placeholder. */
export function fill(part: Text[number], values: LateValues | undefined): string {
  if (typeof part === 'string') return part;
  if ('secret' in part) return part.secret;
  return 'vault' in part
    ? (values?.vault.get(part.vault) ?? `\${vault:${part.vault}}`)
    : values
      ? (values.caller?.[part.caller] ?? '')
      : `{caller:${part.caller}}`;
}

export const textOf = (text: Text, values: LateValues | undefined) =>
  text.map((part) => fill(part, values)).join('');

/** The secrets that part of a policy uses: the `values` that are already known, and the names of `vault` secrets. */
export interface Secrets {
  values: string[];
  vault: string[];
}

export function secretsIn(texts: Iterable<readonly unknown[]>): Secrets {
  const parts = [...texts].flat().filter((part) => typeof part === 'object' && part !== null);
  return {
    values: [...new Set(parts.flatMap((part) => ('secret' in part ? String(part.secret) : [])))],
    vault: [...new Set(parts.flatMap((part) => ('vault' in part ? String(part.vault) : [])))],
  };
}

export function secretsOf(holders: { secrets: Secrets }[]): Secrets {
  const all = (key: keyof Secrets) => [...new Set(holders.flatMap(({ secrets }) => secrets[key]))];
  return { values: all('values'), vault: all('vault') };
}

const REFERENCE = /(\{(?:env|var|file|caller):[^}]*\}|\$\{vault:[^}]*\})/;

/** Resolves the references in a layer's strings. A bad reference is added to the report instead of being thrown. */
export class References {
  /** `loadDotEnv` is called only if a variable is not in `environment`. */
  constructor(
    private readonly environment: Environment,
    private readonly reader: PolicyReader,
    private readonly dotEnv: () => Environment,
  ) {}

  /** Returns a resolver for a child layer, which has its own reader but shares the `.env` files. */
  withReader(reader: PolicyReader): References {
    return new References(this.environment, reader, this.dotEnv);
  }

  /**
   * Splits a string into segments, each with its plain text and the resolved reference that follows it. `sourceFile` is
   * the policy file that contains the string.
   */
  split(text: string, from: string, report: Report): { plain: string; then: Text }[] {
    const pieces = text.split(REFERENCE);
    return pieces.flatMap((plain, index) =>
      index % 2 === 0 ? { plain, then: this.#resolve(pieces[index + 1], from, report) } : [],
    );
  }

  compile(text: string, from: string, report: Report): Text {
    return this.split(text, from, report).flatMap(({ plain, then }) => [plain, ...then]);
  }

  #resolve(reference: string | undefined, from: string, report: Report): Text {
    if (reference === undefined) return [];
    const [, kind, rest = ''] = /^\$?\{(\w+):(.*)\}$/s.exec(reference) ?? [];
    const fail = (message: string): Text => {
      report.error(message);
      return [];
    };
    if (kind === 'vault')
      return VAULT_NAME.test(rest)
        ? [{ vault: rest }]
        : fail(`${reference} is not a valid secret reference. Write \${vault:name/key}.`);
    if (kind === 'caller')
      return rest === 'name' || rest === 'email'
        ? [{ caller: rest }]
        : fail('Write {caller:name} or {caller:email}.');
    try {
      if (kind === 'file') return [{ secret: this.#file(rest, from) }];
      const [, name, fallback] = /^([A-Za-z_]\w*)(?::-(.*))?$/s.exec(rest) ?? [];
      if (name === undefined)
        return fail(
          `${reference} is not a valid variable reference. Write {env:NAME} or {env:NAME:-default}.`,
        );
      const set = this.#variable(name);
      if (fallback !== undefined && !set) return [fallback];
      if (set === undefined)
        return fail(`The variable ${name} is not set. Set it, or write {${kind}:${name}:-default}.`);
      return [kind === 'env' ? { secret: set } : set];
    } catch (error) {
      return fail(`Cannot read ${kind === 'file' ? rest : 'a .env file'}: ${whyUnreadable(error)}.`);
    }
  }

  #file(path: string, from: string): string {
    if (this.environment === REFERENCES) return `{file:${path}}`;
    if (from.startsWith('https://')) throw new Error('a file from a URL cannot refer to local files');
    return decodeText(path, this.reader.read(isAbsolute(path) ? path : join(dirname(from), path))).replace(
      /\n$/,
      '',
    );
  }

  #variable(name: string): string | undefined {
    const own = (variables: Environment) => (Object.hasOwn(variables, name) ? variables[name] : undefined);
    return own(this.environment) ?? own(this.dotEnv());
  }
}

/** Returns a function that reads the `.env` files on its first call. If several set a variable, the first file wins. */
export function lazyDotEnv(files: string[], reader: PolicyReader): () => Environment {
  const read = (file: string) => {
    try {
      return Object.entries<string | undefined>({ ...parseEnv(decodeText(file, reader.read(file))) });
    } catch (error) {
      // `.env` is also a common name for the directory of a Python virtual environment.
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EISDIR') return [];
      throw error;
    }
  };
  let variables: Environment | undefined;
  return () => (variables ??= Object.fromEntries(files.toReversed().flatMap(read)));
}

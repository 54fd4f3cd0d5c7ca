/**
 * Resolves references in a policy's strings, such as `{env:NAME}` and `{file:PATH}`. Only the policy's own text is
 * searched for references, never the values that they resolve to.
 */
import { dirname, isAbsolute, join } from 'node:path';
import { parseEnv } from 'node:util';
import { getErrorCode } from '../../errors.ts';
import { type Environment, PLACEHOLDER_ENVIRONMENT } from './environment.ts';
import { type PolicyReader, describeReadError } from '../files/policy-reader.ts';
import { decodeText } from '../files/yaml-source.ts';
import type { ProblemReport } from '../problems.ts';

export const VAULT_NAME_PATTERN = /^[A-Za-z0-9][\w.-]{0,62}\/[A-Za-z0-9][\w.-]{0,62}$/;

/** A reference that can be resolved only when a call is made. */
export type DeferredReference = { vault: string } | { caller: 'name' | 'email' };
/**
 * A string whose environment variable and file references have been resolved. A `secret` part holds the value of an
 * `{env:…}` or `{file:…}` reference.
 */
export type InterpolatedString = readonly (string | { secret: string } | DeferredReference)[];

/** The values of the deferred references, for one call. */
export interface CallTimeValues {
  vault: ReadonlyMap<string, string>;
  /** Omitted if the string is shared by all of a room's callers, or is used without a caller. */
  caller?: { name: string; email: string };
}

/** Returns the text of one part. Without `values`, a deferred reference is rendered as its placeholder. */
export function renderStringPart(
  part: InterpolatedString[number],
  values: CallTimeValues | undefined,
): string {
  if (typeof part === 'string') return part;
  if ('secret' in part) return part.secret;
  return 'vault' in part
    ? (values?.vault.get(part.vault) ?? `\${vault:${part.vault}}`)
    : values
      ? (values.caller?.[part.caller] ?? '')
      : `{caller:${part.caller}}`;
}

export const renderInterpolated = (text: InterpolatedString, values: CallTimeValues | undefined) =>
  text.map((part) => renderStringPart(part, values)).join('');

/** The secrets that part of a policy uses: the `values` that are already known, and the names of `vault` secrets. */
export interface PolicySecrets {
  values: string[];
  vault: string[];
}

export function collectSecrets(texts: Iterable<readonly unknown[]>): PolicySecrets {
  const parts = [...texts].flat().filter((part) => typeof part === 'object' && part !== null);
  return {
    values: [...new Set(parts.flatMap((part) => ('secret' in part ? String(part.secret) : [])))],
    vault: [...new Set(parts.flatMap((part) => ('vault' in part ? String(part.vault) : [])))],
  };
}

export function mergeSecrets(holders: { secrets: PolicySecrets }[]): PolicySecrets {
  const mergeLists = (key: keyof PolicySecrets) => [
    ...new Set(holders.flatMap(({ secrets }) => secrets[key])),
  ];
  return { values: mergeLists('values'), vault: mergeLists('vault') };
}

const REFERENCE = /(\{(?:env|var|file|caller):[^}]*\}|\$\{vault:[^}]*\})/;

/** Resolves the references in a layer's strings. A bad reference is added to the report instead of being thrown. */
export class ReferenceResolver {
  /** `loadDotEnv` is called only if a variable is not in `environment`. */
  constructor(
    private readonly environment: Environment,
    private readonly reader: PolicyReader,
    private readonly loadDotEnv: () => Environment,
  ) {}

  /** Returns a resolver for a child layer, which has its own reader but shares the `.env` files. */
  withReader(reader: PolicyReader): ReferenceResolver {
    return new ReferenceResolver(this.environment, reader, this.loadDotEnv);
  }

  /**
   * Splits a string into segments, each with its plain text and the resolved reference that follows it. `sourceFile` is
   * the policy file that contains the string.
   */
  split(
    text: string,
    sourceFile: string,
    report: ProblemReport,
  ): { plain: string; then: InterpolatedString }[] {
    const pieces = text.split(REFERENCE);
    return pieces.flatMap((plain, index) =>
      index % 2 === 0 ? { plain, then: this.#resolve(pieces[index + 1], sourceFile, report) } : [],
    );
  }

  compile(text: string, sourceFile: string, report: ProblemReport): InterpolatedString {
    return this.split(text, sourceFile, report).flatMap(({ plain, then }) => [plain, ...then]);
  }

  #resolve(reference: string | undefined, sourceFile: string, report: ProblemReport): InterpolatedString {
    if (reference === undefined) return [];
    const [, kind, body = ''] = /^\$?\{(\w+):(.*)\}$/s.exec(reference) ?? [];
    const fail = (message: string): InterpolatedString => {
      report.error(message);
      return [];
    };
    if (kind === 'vault')
      return VAULT_NAME_PATTERN.test(body)
        ? [{ vault: body }]
        : fail(`${reference} is not a valid secret reference. Write \${vault:name/key}.`);
    if (kind === 'caller')
      return body === 'name' || body === 'email'
        ? [{ caller: body }]
        : fail('Write {caller:name} or {caller:email}.');
    try {
      if (kind === 'file') return [{ secret: this.#readFile(body, sourceFile) }];
      const [, name, fallback] = /^([A-Za-z_]\w*)(?::-(.*))?$/s.exec(body) ?? [];
      if (name === undefined)
        return fail(
          `${reference} is not a valid variable reference. Write {env:NAME} or {env:NAME:-default}.`,
        );
      const value = this.#lookUpVariable(name);
      if (fallback !== undefined && !value) return [fallback];
      if (value === undefined)
        return fail(`The variable ${name} is not set. Set it, or write {${kind}:${name}:-default}.`);
      return [kind === 'env' ? { secret: value } : value];
    } catch (error) {
      return fail(`Cannot read ${kind === 'file' ? body : 'a .env file'}: ${describeReadError(error)}.`);
    }
  }

  #readFile(path: string, sourceFile: string): string {
    if (this.environment === PLACEHOLDER_ENVIRONMENT) return `{file:${path}}`;
    if (sourceFile.startsWith('https://')) throw new Error('a file from a URL cannot refer to local files');
    return decodeText(
      path,
      this.reader.read(isAbsolute(path) ? path : join(dirname(sourceFile), path)),
    ).replace(/\n$/, '');
  }

  #lookUpVariable(name: string): string | undefined {
    const lookUp = (variables: Environment) => (Object.hasOwn(variables, name) ? variables[name] : undefined);
    return lookUp(this.environment) ?? lookUp(this.loadDotEnv());
  }
}

/** Returns a function that reads the `.env` files on its first call. If several set a variable, the first file wins. */
export function createDotEnvLoader(files: string[], reader: PolicyReader): () => Environment {
  const read = (file: string) => {
    try {
      return Object.entries<string | undefined>({ ...parseEnv(decodeText(file, reader.read(file))) });
    } catch (error) {
      // `.env` is also a common name for the directory of a Python virtual environment.
      if (getErrorCode(error) === 'ENOENT' || getErrorCode(error) === 'EISDIR') return [];
      throw error;
    }
  };
  let variables: Environment | undefined;
  return () => (variables ??= Object.fromEntries(files.toReversed().flatMap(read)));
}

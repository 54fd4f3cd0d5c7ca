import { createHash } from 'node:crypto';
import picomatch from 'picomatch';

/** Separates the server's name from the tool's name, as in `github__create_issue`. */
export const SERVER_TOOL_SEPARATOR = '__';

/** Returns the server part of a tool name or glob, or `undefined` if it has none. */
export function parseServerName(name: string): string | undefined {
  const separatorIndex = name.indexOf(SERVER_TOOL_SEPARATOR);
  return separatorIndex > 0 ? name.slice(0, separatorIndex) : undefined;
}

/** The tool names that every model API accepts. */
const PORTABLE_NAME = /^[\w-]{1,64}$/;
const CALLABLE_NAME = /^[\w.-]{1,128}$/;
const HASH_SUFFIX = /_[0-9a-f]{8}$/;

/** Returns the part of a listed name that comes before its hash. */
const toStem = (name: string) => name.replace(/[^\w-]/gu, '_').slice(0, 55);

/**
 * Returns the name under which a tool is listed, given its full name, `<server>__<tool>`. A name that model APIs reject
 * is rewritten and ends with a hash. The result depends only on the name, so a server's other tools never change it.
 */
export function toListedName(fullName: string): string {
  if (PORTABLE_NAME.test(fullName)) return fullName;
  return `${toStem(fullName)}_${createHash('sha256').update(fullName).digest('hex').slice(0, 8)}`;
}

/** Compiles globs for tool names. A tool name is not a path, so `*` also matches a slash. */
function compileGlobs(patterns: string[]): (name: string) => boolean {
  const hideSlashes = (text: string) => text.replaceAll('/', '\u2215');
  const isMatch = picomatch([...new Set([...patterns, ...patterns.map(hideSlashes)])], { dot: true });
  return (name) => isMatch(hideSlashes(name));
}

const isGlob = (pattern: string) => picomatch.scan(pattern).isGlob;

/**
 * Decides which tools of upstream MCP servers a role may call. It keeps the role's globs, because a server's tool names
 * are not known until the server runs.
 */
export class ServerGrants {
  /** The names of the servers from which the role may have at least one tool. */
  readonly servers: string[];
  readonly #isGranted: (fullName: string) => boolean;
  readonly #isDenied: (fullName: string) => boolean;
  readonly #isListedNameDenied: (listedName: string) => boolean;
  /** The listed names of the tools that are granted without a glob. */
  readonly #grantedListedNames: Set<string>;
  /** For each granted glob, the text with which the listed names of its tools start. */
  readonly #globStems: string[];
  readonly #parent: ServerGrants | undefined;

  /** Each pattern in `granted` must start with the full name of a server. `parent` must grant a tool too. */
  constructor(granted: string[], denied: string[], parent?: ServerGrants) {
    const toListedNames = (patterns: string[]) => patterns.filter((each) => !isGlob(each)).map(toListedName);
    this.#isGranted = compileGlobs(granted);
    this.#isDenied = compileGlobs(denied);
    // A negated glob that spares a tool's full name would otherwise deny the tool by its listed name.
    this.#isListedNameDenied = compileGlobs([
      ...denied.filter((pattern) => !pattern.includes('!')),
      ...toListedNames(denied),
    ]);
    this.#grantedListedNames = new Set(toListedNames(granted));
    this.#globStems = granted.filter(isGlob).map((glob) => toStem(glob.replace(/[*?[{(!+@\\].*/s, '')));
    this.#parent = parent;
    const isEntirelyDenied = (server: string) =>
      denied.some((pattern) => pattern.endsWith('*') && picomatch(pattern)(server + SERVER_TOOL_SEPARATOR));
    this.servers = [...new Set(granted.flatMap((pattern) => parseServerName(pattern) ?? []))].filter(
      (server) => !isEntirelyDenied(server),
    );
  }

  /** Returns grants for only those of `names` that this object grants. */
  restrictTo(names: string[]): ServerGrants {
    return new ServerGrants(
      names.filter((name) => this.has(name)),
      [],
      this,
    );
  }

  /**
   * Returns whether the role may attempt a call by this name. A listed name does not reveal the full name that globs
   * apply to, so the call must also pass `allowsTool` once the server's tools are known.
   */
  has(name: string): boolean {
    if (!CALLABLE_NAME.test(name)) return false;
    if (this.allowsTool(name)) return true;
    return (
      PORTABLE_NAME.test(name) &&
      HASH_SUFFIX.test(name) &&
      this.servers.includes(parseServerName(name) ?? '') &&
      !this.#isListedNameDenied(name) &&
      (this.#grantedListedNames.has(name) || this.#globStems.some((stem) => name.startsWith(stem)))
    );
  }

  /**
   * Returns whether the role may use a tool. A `deny` of either name denies it. A glob grants it only by its full name,
   * so that renaming never brings a tool under a glob that was written for other tools.
   */
  allowsTool(fullName: string, listedName = toListedName(fullName)): boolean {
    const isRenamed = listedName !== fullName;
    return (
      (this.#isGranted(fullName) || (isRenamed && this.#grantedListedNames.has(listedName))) &&
      !this.#isDenied(fullName) &&
      !this.#isListedNameDenied(toListedName(fullName)) &&
      (this.#parent?.allowsTool(fullName, listedName) ?? true)
    );
  }
}

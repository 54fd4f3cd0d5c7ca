import picomatch from 'picomatch';

/** Separates the server's name from the tool's name, as in `github__create_issue`. */
export const SERVER_TOOL_SEPARATOR = '__';

/** Returns the server part of a tool name or glob, or `undefined` if it has none. */
export function parseServerName(name: string): string | undefined {
  const separatorIndex = name.indexOf(SERVER_TOOL_SEPARATOR);
  return separatorIndex > 0 ? name.slice(0, separatorIndex) : undefined;
}

/**
 * Decides which tools of upstream MCP servers a role may call. It keeps the role's globs, because a server's tool names
 * are not known until the server runs.
 */
export class ServerGrants {
  /** The names of the servers from which the role may have at least one tool. */
  readonly servers: string[];
  readonly #isGranted: (name: string) => boolean;
  readonly #isDenied: (name: string) => boolean;

  /** Each pattern in `granted` must start with the full name of a server. */
  constructor(granted: string[], denied: string[]) {
    this.#isGranted = picomatch(granted, { dot: true });
    this.#isDenied = picomatch(denied, { dot: true });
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
    );
  }

  has(name: string): boolean {
    return /^[\w.-]{1,128}$/.test(name) && this.#isGranted(name) && !this.#isDenied(name);
  }
}

import picomatch from 'picomatch';

/** Separates the server's name from the tool's name, as in `github__create_issue`. */
export const SEPARATOR = '__';

/** Returns the server part of a tool name or glob, or `undefined` if it has none. */
export function serverOf(name: string): string | undefined {
  const at = name.indexOf(SEPARATOR);
  return at > 0 ? name.slice(0, at) : undefined;
}

/**
 * Decides which tools of upstream MCP servers a role may call. It keeps the role's globs, because a server's tool names
 * are not known until the server runs.
 */
export class ServerGrants {
  /** The names of the servers from which the role may have at least one tool. */
  readonly servers: string[];
  readonly #granted: (name: string) => boolean;
  readonly #denied: (name: string) => boolean;

  /** Each pattern in `granted` must start with the full name of a server. */
  constructor(granted: string[], denied: string[]) {
    this.#granted = picomatch(granted, { dot: true });
    this.#denied = picomatch(denied, { dot: true });
    const isDeniedWhole = (server: string) =>
      denied.some((pattern) => pattern.endsWith('*') && picomatch(pattern)(server + SEPARATOR));
    this.servers = [...new Set(granted.flatMap((pattern) => serverOf(pattern) ?? []))].filter(
      (server) => !isDeniedWhole(server),
    );
  }

  /** Returns grants for only those of `names` that this object grants. */
  narrowedTo(names: string[]): ServerGrants {
    return new ServerGrants(
      names.filter((name) => this.has(name)),
      [],
    );
  }

  has(name: string): boolean {
    return /^[\w.-]{1,128}$/.test(name) && this.#granted(name) && !this.#denied(name);
  }
}

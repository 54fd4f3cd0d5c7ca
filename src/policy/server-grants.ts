import picomatch from 'picomatch';

export const SEPARATOR = '__';

/** The server whose tool a name or a pattern is. */
export function serverOf(name: string): string | undefined {
  const at = name.indexOf(SEPARATOR);
  return at > 0 ? name.slice(0, at) : undefined;
}

/** What a role has of other servers' tools, whose names are known only once a server runs. */
export class ServerGrants {
  /** The servers of which it may have any tool. */
  readonly servers: string[];
  readonly #granted: (name: string) => boolean;
  readonly #denied: (name: string) => boolean;

  /** Each of `granted` begins with a server's name in full. */
  constructor(granted: string[], denied: string[]) {
    this.#granted = picomatch(granted, { dot: true });
    this.#denied = picomatch(denied, { dot: true });
    const isDeniedWhole = (server: string) =>
      denied.some((pattern) => pattern.endsWith('*') && picomatch(pattern)(server + SEPARATOR));
    this.servers = [...new Set(granted.flatMap((pattern) => serverOf(pattern) ?? []))].filter(
      (server) => !isDeniedWhole(server),
    );
  }

  /** Of what this grants, only the tools with these names. */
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

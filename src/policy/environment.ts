/** The gateway's variables, of which a policy takes those that it names. */
export type Environment = Readonly<Record<string, string | undefined>>;

/** Every variable is set, to its own reference: for a policy that is only looked at, away from the gateway's. */
export const REFERENCES: Environment = new Proxy(
  {},
  { get: (_, name) => `{env:${String(name)}}`, getOwnPropertyDescriptor: () => ({ configurable: true }) },
);

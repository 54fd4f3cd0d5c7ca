/** The gateway's environment variables. A policy reads only the ones that it references. */
export type Environment = Readonly<Record<string, string | undefined>>;

/**
 * An environment in which every variable is set to its own placeholder, such as `{env:TOKEN}`. It is used to inspect a
 * policy without access to the gateway's real environment.
 */
export const PLACEHOLDER_ENVIRONMENT: Environment = new Proxy(
  {},
  { get: (_, name) => `{env:${String(name)}}`, getOwnPropertyDescriptor: () => ({ configurable: true }) },
);

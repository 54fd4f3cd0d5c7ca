/** Decides where a request to a route is sent, and which credentials are added to it. This module does no I/O. */
import type { Route } from '../policy/policy.ts';
import { type LateValues, textOf } from '../policy/references.ts';
import { PROXY_PORT } from '../wire/requests.ts';
import { Denial } from './guard.ts';

/** Returns the URL at which a container reaches the route. */
export const routeUrl = (name: string) => `http://127.0.0.1:${PROXY_PORT}/routes/${name}`;

export interface RouteTarget {
  url: URL;
  headers: Record<string, string>;
  /** The values to redact from the response. */
  secrets: string[];
  /** Replaces a 401 response, after which git would ask for a password and never explain why. */
  ifUnauthorized: Denial | undefined;
  /**
   * Rewrites a redirect's `Location` to the route's local URL if it stays within the route. Any other redirect is
   * returned as an absolute URL, which the client follows itself, without the credentials.
   */
  relocate(location: string): string;
}

/** Throws unless the request is part of git's smart HTTP protocol, or if it is a push and pushing is not allowed. */
function checkGit({ name, repository }: Route, method: string, rest: string, readOnly: boolean): void {
  const [, asked, posted] =
    /^(?:GET \/info\/refs\?service=git-(upload|receive)-pack|POST \/git-(upload|receive)-pack)$/.exec(
      `${method} ${rest}`,
    ) ?? [];
  if (!asked && !posted) throw new Denial(403, `The route ${name} accepts only git's fetch and push`);
  if ((asked ?? posted) === 'receive' && (readOnly || !repository?.push))
    throw new Denial(
      403,
      `The repository ${name} cannot be pushed to ${readOnly ? 'from a read-only workspace' : 'by this policy'}`,
    );
}

/**
 * Returns the upstream URL and headers for a request to `route`. Throws an `EgressRefusal` if the route does not allow
 * the request. `pathAndQuery` is the part of the request's URL that follows the route's name.
 */
export function targetOf(
  route: Route,
  values: LateValues,
  request: { method: string; rest: string; readOnly: boolean },
): RouteTarget {
  const { method, rest, readOnly } = request;
  if (route.repository) checkGit(route, method, rest, readOnly);
  if (method === 'TRACE' || route.methods?.includes(method) === false)
    throw new Denial(403, `The route ${route.name} does not allow the method ${method}`);
  const base = URL.parse(textOf(route.url, values));
  if (!base) throw new Denial(502, `The route ${route.name} has no valid URL`);
  const prefix = base.origin + base.pathname.replace(/\/$/, '');

  const [path = '', query] = rest.split(/\?(.*)/s);
  // Servers differ in which escapes they decode before they resolve "..", so decode all that could form it.
  const decoded = path.replace(/%(25)*(2e|2f|5c|3b)/gi, (_, __, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
  if (/(^|[/\\])\.\.([/\\;]|$)/.test(decoded) || /[\\#]/.test(path))
    throw new Denial(403, `A path on the route ${route.name} must not contain ".."`);
  const url = new URL(path === '' ? base.origin + base.pathname : prefix + path);
  const fixed = [...new URLSearchParams(query).keys()].find((key) => base.searchParams.has(key));
  if (fixed) throw new Denial(403, `The route ${route.name} sets "${fixed}" itself`);
  url.search = [query?.replaceAll('#', '%23'), base.search.slice(1)].filter(Boolean).join('&');

  const basic = route.basic && Buffer.from(textOf(route.basic, values)).toString('base64');
  const added = [...route.headers].map(([name, text]) => [name.toLowerCase(), textOf(text, values)] as const);
  const headers = { ...Object.fromEntries(added), ...(basic && { authorization: `Basic ${basic}` }) };
  return {
    url,
    headers,
    secrets: [...route.secrets.values, ...values.vault.values(), ...(basic ? [basic] : [])],
    ifUnauthorized:
      route.repository && new Denial(403, `The server of ${route.name} refused the credentials`),
    relocate(location) {
      const next = URL.parse(location, url.href)?.href ?? '';
      const within = next.startsWith(prefix) && /^([/?]|$)/.test(next.slice(prefix.length));
      return within ? routeUrl(route.name) + next.slice(prefix.length) : next;
    },
  };
}

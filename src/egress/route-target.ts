/** Decides where a request to a route is sent, and which credentials are added to it. This module does no I/O. */
import type { UpstreamRoute } from '../policy/policy.ts';
import { type CallTimeValues, renderInterpolated } from '../policy/references/reference-resolver.ts';
import { PROXY_PORT } from '../wire/requests.ts';
import { EgressRefusal } from './ssrf-guard.ts';

/** Returns the URL at which a container reaches the route. */
export const buildRouteUrl = (name: string) => `http://127.0.0.1:${PROXY_PORT}/routes/${name}`;

export interface RouteTarget {
  url: URL;
  headers: Record<string, string>;
  /** The values to redact from the response. */
  secrets: string[];
  /** Replaces a 401 response, after which git would ask for a password and never explain why. */
  unauthorizedRefusal: EgressRefusal | undefined;
  /**
   * Rewrites a redirect's `Location` to the route's local URL if it stays within the route. Any other redirect is
   * returned as an absolute URL, which the client follows itself, without the credentials.
   */
  rewriteLocation(location: string): string;
}

/** Throws unless the request is part of git's smart HTTP protocol, or if it is a push and pushing is not allowed. */
function assertGitRequestAllowed(
  { name, repository }: UpstreamRoute,
  method: string,
  pathAndQuery: string,
  readOnly: boolean,
): void {
  const [, discoveryService, rpcService] =
    /^(?:GET \/info\/refs\?service=git-(upload|receive)-pack|POST \/git-(upload|receive)-pack)$/.exec(
      `${method} ${pathAndQuery}`,
    ) ?? [];
  if (!discoveryService && !rpcService)
    throw new EgressRefusal(403, `The route ${name} accepts only git's fetch and push`);
  if ((discoveryService ?? rpcService) === 'receive' && (readOnly || !repository?.push))
    throw new EgressRefusal(
      403,
      `The repository ${name} cannot be pushed to ${readOnly ? 'from a read-only workspace' : 'by this policy'}`,
    );
}

/**
 * Returns the upstream URL and headers for a request to `route`. Throws an `EgressRefusal` if the route does not allow
 * the request. `pathAndQuery` is the part of the request's URL that follows the route's name.
 */
export function resolveRouteTarget(
  route: UpstreamRoute,
  values: CallTimeValues,
  request: { method: string; pathAndQuery: string; readOnly: boolean },
): RouteTarget {
  const { method, pathAndQuery, readOnly } = request;
  if (route.repository) assertGitRequestAllowed(route, method, pathAndQuery, readOnly);
  if (method === 'TRACE' || route.methods?.includes(method) === false)
    throw new EgressRefusal(403, `The route ${route.name} does not allow the method ${method}`);
  const baseUrl = URL.parse(renderInterpolated(route.url, values));
  if (!baseUrl) throw new EgressRefusal(502, `The route ${route.name} has no valid URL`);
  const prefix = baseUrl.origin + baseUrl.pathname.replace(/\/$/, '');

  const [path = '', query] = pathAndQuery.split(/\?(.*)/s);
  // Servers differ in which escapes they decode before they resolve "..", so decode all that could form it.
  const decodedPath = path.replace(/%(25)*(2e|2f|5c|3b)/gi, (_, __, hex: string) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
  if (/(^|[/\\])\.\.([/\\;]|$)/.test(decodedPath) || /[\\#]/.test(path))
    throw new EgressRefusal(403, `A path on the route ${route.name} must not contain ".."`);
  const url = new URL(path === '' ? baseUrl.origin + baseUrl.pathname : prefix + path);
  const reservedParameter = [...new URLSearchParams(query).keys()].find((key) =>
    baseUrl.searchParams.has(key),
  );
  if (reservedParameter)
    throw new EgressRefusal(403, `The route ${route.name} sets "${reservedParameter}" itself`);
  url.search = [query?.replaceAll('#', '%23'), baseUrl.search.slice(1)].filter(Boolean).join('&');

  const basicCredentials =
    route.basicAuth && Buffer.from(renderInterpolated(route.basicAuth, values)).toString('base64');
  const routeHeaders = [...route.headers].map(
    ([name, text]) => [name.toLowerCase(), renderInterpolated(text, values)] as const,
  );
  const headers = {
    ...Object.fromEntries(routeHeaders),
    ...(basicCredentials && { authorization: `Basic ${basicCredentials}` }),
  };
  return {
    url,
    headers,
    secrets: [
      ...route.secrets.values,
      ...values.vault.values(),
      ...(basicCredentials ? [basicCredentials] : []),
    ],
    unauthorizedRefusal:
      route.repository && new EgressRefusal(403, `The server of ${route.name} refused the credentials`),
    rewriteLocation(location) {
      const absoluteUrl = URL.parse(location, url.href)?.href ?? '';
      const isWithinRoute =
        absoluteUrl.startsWith(prefix) && /^([/?]|$)/.test(absoluteUrl.slice(prefix.length));
      return isWithinRoute ? buildRouteUrl(route.name) + absoluteUrl.slice(prefix.length) : absoluteUrl;
    },
  };
}

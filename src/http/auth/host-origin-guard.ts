import { isIP } from 'node:net';
import cors from 'cors';
import type { Request, RequestHandler } from 'express';
import { quoteForMessage } from '../../util/message-text.ts';
import { HttpError } from '../http-error.ts';

export interface HostOriginSettings {
  publicUrl: string | undefined;
  allowedHosts: string[];
  allowedOrigins: string[];
}

const LOOPBACK_HOSTS = new Set(['localhost', '127.0.0.1', '[::1]']);

/** Checks the Host and Origin headers, to protect against DNS rebinding and requests from other websites. */
export class HostOriginGuard {
  readonly #allowedHosts: Set<string>;
  readonly #allowedOrigins: Set<string>;

  constructor(private readonly settings: HostOriginSettings) {
    const publicUrls = settings.publicUrl ? [new URL(settings.publicUrl)] : [];
    this.#allowedHosts = new Set([
      ...LOOPBACK_HOSTS,
      ...publicUrls.map(({ hostname }) => hostname),
      ...settings.allowedHosts.map((host) => host.toLowerCase()),
    ]);
    this.#allowedOrigins = new Set([...publicUrls.map(({ origin }) => origin), ...settings.allowedOrigins]);
  }

  /** An IP address is always allowed, because DNS rebinding requires a host name. */
  isHostAllowed(header = ''): boolean {
    const host = /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d{1,5})?$/i.exec(header)?.[1]?.toLowerCase() ?? '';
    return this.#allowedHosts.has(host) || isIP(host.replace(/^\[|\]$/g, '')) !== 0;
  }

  isOriginAllowed(origin: string): boolean {
    const url = URL.parse(origin);
    return this.#allowedOrigins.has(origin) || (url?.origin === origin && LOOPBACK_HOSTS.has(url.hostname));
  }

  /** Returns the gateway's base URL, without a trailing slash. The request must have passed the Host check. */
  getBaseUrl(request: Request): string {
    return this.settings.publicUrl ?? `http://${request.headers.host}`;
  }

  /** Returns middleware that refuses a disallowed Host or Origin with 403, and adds CORS headers otherwise. */
  createMiddleware(): RequestHandler {
    const applyCors = cors({
      origin: true,
      exposedHeaders: ['Mcp-Session-Id', 'WWW-Authenticate', 'Retry-After'],
      maxAge: 600,
    });
    return (request, response, next) => {
      const { host, origin } = request.headers;
      if (!this.isHostAllowed(host)) {
        throw new HttpError(
          403,
          'host_not_allowed',
          `The gateway does not serve the host ${quoteForMessage(host ?? '')}: see --public-url and --allowed-hosts.`,
        );
      }
      // Same-origin admin requests are allowed, so that the console works under every allowed host name.
      if (origin === undefined || (request.path.startsWith('/admin/') && URL.parse(origin)?.host === host))
        return next();
      if (this.isOriginAllowed(origin)) return applyCors(request, response, next);
      throw new HttpError(
        403,
        'origin_not_allowed',
        `The origin ${quoteForMessage(origin)} may not use the gateway: see --allowed-origins.`,
      );
    };
  }
}

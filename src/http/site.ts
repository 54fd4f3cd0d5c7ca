import { isIP } from 'node:net';
import cors from 'cors';
import type { Request, RequestHandler } from 'express';
import { quoted } from '../policy/names.ts';
import { HttpError } from './http-error.ts';

export interface SiteSettings {
  publicUrl: string | undefined;
  allowedHosts: string[];
  allowedOrigins: string[];
}

const LOOPBACK = new Set(['localhost', '127.0.0.1', '[::1]']);

/** Checks the Host and Origin headers, to protect against DNS rebinding and requests from other websites. */
export class Site {
  readonly #hosts: Set<string>;
  readonly #origins: Set<string>;

  constructor(private readonly settings: SiteSettings) {
    const own = settings.publicUrl ? [new URL(settings.publicUrl)] : [];
    this.#hosts = new Set([
      ...LOOPBACK,
      ...own.map(({ hostname }) => hostname),
      ...settings.allowedHosts.map((host) => host.toLowerCase()),
    ]);
    this.#origins = new Set([...own.map(({ origin }) => origin), ...settings.allowedOrigins]);
  }

  /** An IP address is always allowed, because DNS rebinding requires a host name. */
  allowsHost(header = ''): boolean {
    const host = /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d{1,5})?$/i.exec(header)?.[1]?.toLowerCase() ?? '';
    return this.#hosts.has(host) || isIP(host.replace(/^\[|\]$/g, '')) !== 0;
  }

  allowsOrigin(origin: string): boolean {
    const url = URL.parse(origin);
    return this.#origins.has(origin) || (url?.origin === origin && LOOPBACK.has(url.hostname));
  }

  /** Returns the gateway's base URL, without a trailing slash. The request must have passed the Host check. */
  root(request: Request): string {
    return this.settings.publicUrl ?? `http://${request.headers.host}`;
  }

  /** Returns middleware that refuses a disallowed Host or Origin with 403, and adds CORS headers otherwise. */
  guard(): RequestHandler {
    const share = cors({
      origin: true,
      exposedHeaders: ['Mcp-Session-Id', 'WWW-Authenticate', 'Retry-After'],
      maxAge: 600,
    });
    return (request, response, next) => {
      const { host, origin } = request.headers;
      if (!this.allowsHost(host)) {
        throw new HttpError(
          403,
          'host_not_allowed',
          `The gateway does not serve the host ${quoted(host ?? '')}: see --public-url and --allowed-hosts.`,
        );
      }
      // Same-origin admin requests are allowed, so that the console works under every allowed host name.
      if (origin === undefined || (request.path.startsWith('/admin/') && URL.parse(origin)?.host === host))
        return next();
      if (this.allowsOrigin(origin)) return share(request, response, next);
      throw new HttpError(
        403,
        'origin_not_allowed',
        `The origin ${quoted(origin)} may not use the gateway: see --allowed-origins.`,
      );
    };
  }
}

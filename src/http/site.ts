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

/** The names and origins under which the gateway may be reached. */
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

  /** An address is always allowed: DNS rebinding needs a name. */
  allowsHost(header = ''): boolean {
    const host = /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d{1,5})?$/i.exec(header)?.[1]?.toLowerCase() ?? '';
    return this.#hosts.has(host) || isIP(host.replace(/^\[|\]$/g, '')) !== 0;
  }

  allowsOrigin(origin: string): boolean {
    const url = URL.parse(origin);
    return this.#origins.has(origin) || (url?.origin === origin && LOOPBACK.has(url.hostname));
  }

  /** The URL of the gateway's root, without a final slash. The request's Host has been checked. */
  root(request: Request): string {
    return this.settings.publicUrl ?? `http://${request.headers.host}`;
  }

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
      // The console may be opened under any name that the gateway serves.
      if (origin === undefined || (request.path.startsWith('/admin/') && URL.parse(origin)?.host === host))
        return next();
      if (this.allowsOrigin(origin)) return share(request, response, next);
      throw new HttpError(
        403,
        'origin_not_allowed',
        `Pages of ${quoted(origin)} may not use the gateway: see --allowed-origins.`,
      );
    };
  }
}

import express, { type RequestHandler } from 'express';
import { resolvePackageFile } from '../../package.ts';

/** Requires Trusted Types but allows no policy for them, so that even a bug in the page cannot turn text into HTML. */
const CONTENT_SECURITY_POLICY = [
  ...["default-src 'none'", "script-src 'self'", "style-src 'self'", "connect-src 'self'", "img-src 'self'"],
  ...[
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ],
].join('; ');

/** Serves the console's static files. They contain no data, so no token is required. */
export function createConsoleRoute(): RequestHandler {
  return express.static(resolvePackageFile('dist/console'), {
    setHeaders: (response) =>
      response.set({ 'Content-Security-Policy': CONTENT_SECURITY_POLICY, 'Referrer-Policy': 'no-referrer' }),
  });
}

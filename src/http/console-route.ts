import express, { type RequestHandler } from 'express';
import { packageFile } from '../package.ts';

/** With Trusted Types required and none allowed, no text can become markup, even by a mistake in the page. */
const CONTENT_POLICY = [
  ...["default-src 'none'", "script-src 'self'", "style-src 'self'", "connect-src 'self'", "img-src 'self'"],
  ...[
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ],
].join('; ');

/** The page holds no data, and so takes no token. */
export function consoleRoute(): RequestHandler {
  return express.static(packageFile('dist/console'), {
    setHeaders: (response) =>
      response.set({ 'Content-Security-Policy': CONTENT_POLICY, 'Referrer-Policy': 'no-referrer' }),
  });
}

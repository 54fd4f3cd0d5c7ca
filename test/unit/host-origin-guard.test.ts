import { expect, test } from 'vitest';
import { HostOriginGuard } from '../../src/http/auth/host-origin-guard.ts';

const guard = new HostOriginGuard({
  publicUrl: 'https://a.example',
  allowedHosts: ['B.example'],
  allowedOrigins: [],
});

test('a Host header is allowed only if it is localhost, a configured name or an IP address', () => {
  const allowed = ['localhost:8787', 'A.EXAMPLE', 'b.example:1', '192.0.2.1:80', '[2001:db8::1]:80'];
  const refused = [
    '',
    undefined,
    'c.example',
    'localhost.c.example',
    'c.example@localhost',
    'localhost:1"x',
    '127.0.0.1.c.example',
  ];
  expect([...allowed, ...refused].filter((host) => guard.isHostAllowed(host))).toEqual(allowed);
});

test('by default, an Origin header is allowed only if it is the public URL or localhost', () => {
  const origins = [
    'https://a.example',
    'http://localhost:6274',
    'http://a.example',
    'https://b.example',
    'http://localhost.c.example',
  ];
  expect(origins.filter((origin) => guard.isOriginAllowed(origin))).toEqual(origins.slice(0, 2));
});

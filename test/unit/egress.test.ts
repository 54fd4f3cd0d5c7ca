import { describe, expect, test, vi } from 'vitest';
import { resolveAllowedAddresses } from '../../src/egress/ssrf-guard.ts';
import { buildRouteUrl, resolveRouteTarget } from '../../src/egress/route-target.ts';
import { isHostAllowed, isPublicAddress, parseHostRule } from '../../src/policy/sandboxes/host-allowlist.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';

const parseRules = (...texts) => texts.map(parseHostRule);

describe('the host allowlist', () => {
  test.for([
    ['Example.com', 'example.com.', 22, true],
    ['example.com', 'www.example.com', 443, false],
    ['*.example.com', 'a.b.example.com', 443, true],
    ['*.example.com', 'example.com', 443, false],
    ['*.example.com', 'badexample.com', 443, false],
    ['example.com:443', 'example.com', 80, false],
    ['bücher.example', 'xn--bcher-kva.example', 443, true],
    ['10.0.0.0/8', '10.2.3.4', 443, true],
    ['10.0.0.0/8', '11.2.3.4', 443, false],
    ['[fd00::1]:443', 'fd00::1', 443, true],
  ])('checking the rule %s against %s:%i returns %s', ([rule, host, port, allowed]) => {
    expect(isHostAllowed(parseRules(rule), host, port)).toBe(allowed);
  });

  test.for([
    'https://example.com',
    'example.com/path',
    'a*.example.com',
    'example.com:70000',
    '2130706433',
    '',
  ])('"%s" is not a valid rule', (text) => {
    expect(() =>
      parseTestPolicy({ version: 1, sandboxes: { default: { network: { allow: [text] } } } }),
    ).toThrow('with no scheme and no path');
  });
});

describe('the SSRF guard', () => {
  test.for([
    ...[
      '0.0.0.0',
      '127.0.0.1',
      '10.0.0.1',
      '172.16.0.1',
      '192.168.1.1',
      '169.254.169.254',
      '100.64.0.1',
      '224.0.0.1',
    ],
    ...[
      '::',
      '::1',
      'fe80::1',
      'fd00::1',
      '::ffff:127.0.0.1',
      '::10.0.0.1',
      '64:ff9b::a00:1',
      '2002:a00:1::',
    ],
  ])('refuses a name that resolves to %s, even if * is allowed', async (address) => {
    expect(isPublicAddress(address)).toBe(false);
    await expect(
      resolveAllowedAddresses(parseRules('*'), 'example.com', 80, async () => [address]),
    ).rejects.toThrow('example.com:80 has a private address');
  });

  test('keeps public addresses, and those private ones that the policy allows explicitly', async () => {
    const resolve = async () => ['10.0.0.1', '192.168.0.1', '93.184.216.34'];
    expect(
      await resolveAllowedAddresses(parseRules('example.com', '10.0.0.0/8'), 'example.com', 80, resolve),
    ).toEqual(['10.0.0.1', '93.184.216.34']);
  });

  test('does not look up a host that is not allowed', async () => {
    const resolve = vi.fn();
    await expect(
      resolveAllowedAddresses(parseRules('example.com'), 'data.example.org', 80, resolve),
    ).rejects.toThrow('data.example.org:80 is not in');
    expect(resolve).not.toHaveBeenCalled();
  });
});

describe('a route', () => {
  const { routes } = parseTestPolicy({
    version: 1,
    routes: { api: { url: 'https://example.com/v1/?key=k' } },
    repositories: { code: { url: 'https://example.com/code.git' } },
  }).policy;
  const resolveTarget = (name, pathAndQuery, method = 'GET') =>
    resolveRouteTarget(routes.get(name), { vault: new Map() }, { method, pathAndQuery, readOnly: false });

  test('keeps a request under its URL', () => {
    expect(resolveTarget('api', '/a%2Fb?x=1').url.href).toBe('https://example.com/v1/a%2Fb?x=1&key=k');
    expect(() => resolveTarget('api', '/a?key=other')).toThrow('sets "key" itself');
    expect(resolveTarget('api', '//example.org/').url.host).toBe('example.com');
  });

  test.for(['/..', '/a/%2e%2E/b', '/%252e%252e/', '/..;/', '/..%2f', '/a\\b'])(
    'refuses the path %s',
    (path) => {
      expect(() => resolveTarget('api', path)).toThrow('must not contain');
    },
  );

  test('rewrites only the redirects that stay under its URL', () => {
    const { rewriteLocation } = resolveTarget('api', '/a');
    expect(['b', '/v1x', '//example.org/v1/'].map(rewriteLocation)).toEqual([
      `${buildRouteUrl('api')}/b`,
      'https://example.com/v1x',
      'https://example.org/v1/',
    ]);
  });

  test('to a repository accepts only git requests', () => {
    expect(resolveTarget('code', '/git-upload-pack', 'POST').url.pathname).toBe('/code.git/git-upload-pack');
    expect(() => resolveTarget('code', '/settings')).toThrow("only git's fetch and push");
  });
});

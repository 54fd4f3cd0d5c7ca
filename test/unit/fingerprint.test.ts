import { expect, test } from 'vitest';
import { sandboxFingerprint } from '../../src/policy/sandboxes/fingerprint.ts';

const SANDBOX = {
  name: 'default',
  image: undefined,
  recipe: undefined,
  cpus: 1,
  memory: 2 ** 29,
  pids: 256,
  disk: 2 ** 30,
  tmp: 2 ** 27,
  warm: 1,
  workspace: 'read-write',
  runtime: undefined,
  network: undefined,
};
const fingerprintWith = (settings) => sandboxFingerprint({ ...SANDBOX, ...settings });

// These values change only when ROOMD_REVISION does. Any other change would replace every running container at an upgrade.
test.each([
  [{}, '144b518e76d01831'],
  [{ image: 'node:22-slim', runtime: 'runsc', cpus: 0.5 }, 'eda86f9a78d9a2d8'],
  [{ workspace: 'read-only' }, 'aaf802f5ec8bd9a6'],
  [{ network: { routes: [] } }, '3ad60473e0200ad4+read-write'],
  [
    { spaces: [{ kind: 'user', id: 'abc', owner: 'ann' }] },
    'c09dd59af8826dd1a0ee06044cd55581@144b518e76d01831',
  ],
])('a sandbox with %j has the fingerprint %s', (settings, expected) => {
  expect(fingerprintWith(settings)).toBe(expected);
});

test.each([
  ['a number', 1, 2],
  ['a list', ['a'], ['b']],
  ['a map', new Map([['A', '1']]), new Map([['A', '2']])],
  ['a set', new Set(['a']), new Set(['b'])],
])('a new sandbox key that holds %s changes the fingerprint without being listed', (_, first, second) => {
  const fingerprints = [undefined, first, second].map((newKey) => fingerprintWith({ newKey }));
  expect(new Set(fingerprints).size).toBe(3);
});

test('a new sandbox key that is not set keeps the fingerprint', () => {
  expect(fingerprintWith({ newKey: undefined })).toBe(fingerprintWith({}));
});

test('the order of a sandbox’s keys does not affect its fingerprint', () => {
  const sandbox = { ...SANDBOX, a: 1, b: 2 };
  expect(sandboxFingerprint(Object.fromEntries(Object.entries(sandbox).reverse()))).toBe(
    sandboxFingerprint(sandbox),
  );
});

test('the name affects the fingerprint only if the sandbox has a network', () => {
  expect(fingerprintWith({ name: 'other', warm: 9 })).toBe(fingerprintWith({}));
  const network = { routes: [] };
  expect(fingerprintWith({ name: 'other', network })).not.toBe(fingerprintWith({ network }));
});

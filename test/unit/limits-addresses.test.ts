import { lookup } from 'node:dns/promises';
import { EventEmitter } from 'node:events';
import { expect, test, vi } from 'vitest';
import { dialAllowedHost } from '../../src/egress/ssrf-guard.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { noop, times } from '../support/stubs.js';

const REACHABLE_ADDRESS = vi.hoisted(() => '127.0.0.99');
vi.mock('node:dns/promises', () => ({ lookup: vi.fn() }));
vi.mock('node:net', async (original) => ({
  ...(await original()),
  connect({ host }) {
    const socket = Object.assign(new EventEmitter(), { destroy: noop });
    setImmediate(() => socket.emit(host === REACHABLE_ADDRESS ? 'connect' : 'error', new Error('refused')));
    return socket;
  },
}));

test('the proxy tries only the first three addresses of a host', async () => {
  const sandboxes = { default: { network: { allow: ['example.invalid', '127.0.0.0/24'] } } };
  const { policy } = parseTestPolicy({ version: 1, sandboxes, roles: { all: { tools: ['*'] } } });
  const dial = (position) => {
    const addresses = [...times(position - 1, (at) => `127.0.0.${at + 2}`), REACHABLE_ADDRESS];
    vi.mocked(lookup).mockResolvedValue(addresses.map((address) => ({ address })));
    return dialAllowedHost(policy.sandboxes.get('default').network.allow, 'example.invalid', 443);
  };
  expect((await dial(3)).address).toBe(REACHABLE_ADDRESS);
  await expect(dial(4)).rejects.toThrow('does not answer');
});

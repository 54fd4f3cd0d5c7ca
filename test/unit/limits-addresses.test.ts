import { lookup } from 'node:dns/promises';
import { EventEmitter } from 'node:events';
import { expect, test, vi } from 'vitest';
import { dialAllowedHost } from '../../src/egress/ssrf-guard.ts';
import { load } from '../support/policy-text.js';
import { nothing, times } from '../support/stand-ins.js';

const ANSWERS = vi.hoisted(() => '127.0.0.99');
vi.mock('node:dns/promises', () => ({ lookup: vi.fn() }));
vi.mock('node:net', async (original) => ({
  ...(await original()),
  connect({ host }) {
    const socket = Object.assign(new EventEmitter(), { destroy: nothing });
    setImmediate(() => socket.emit(host === ANSWERS ? 'connect' : 'error', new Error('refused')));
    return socket;
  },
}));

test('the proxy tries only the first three addresses of a host', async () => {
  const sandboxes = { default: { network: { allow: ['example.invalid', '127.0.0.0/24'] } } };
  const { policy } = load({ version: 1, sandboxes, roles: { all: { tools: ['*'] } } });
  const dial = (place) => {
    const addresses = [...times(place - 1, (at) => `127.0.0.${at + 2}`), ANSWERS];
    vi.mocked(lookup).mockResolvedValue(addresses.map((address) => ({ address })));
    return dialAllowedHost(policy.sandboxes.get('default').network.allow, 'example.invalid', 443);
  };
  expect((await dial(3)).address).toBe(ANSWERS);
  await expect(dial(4)).rejects.toThrow('does not answer');
});

import { expect, test, vi } from 'vitest';
import { EgressService } from '../../src/rooms/egress-service.ts';
import { sandboxFingerprint } from '../../src/policy/sandboxes/fingerprint.ts';
import { AdmissionController } from '../../src/rooms/limits/admission-controller.ts';
import { ContainerScheduler } from '../../src/rooms/containers/container-scheduler.ts';
import { LocalQuotaTracker } from '../../src/rooms/limits/quota-tracker.ts';
import { TenantQuota } from '../../src/rooms/limits/tenant-quota.ts';
import { createDeferred } from '../../src/util/async.ts';
import { load } from '../support/policy-text.js';
import { fakeClock, log, metrics, nothing, signal, times } from '../support/stand-ins.js';

vi.mock('node:timers/promises', async () => (await import('../support/stand-ins.js')).timerPromises);

const ROOM = { tenant: 't', name: 'r' };
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const pass = fakeClock();

// Each of these sets up a limiter with no free capacity, and returns a function that requests some.
const calls = (concurrentCalls) => () => {
  const admission = new AdmissionController(metrics);
  times(concurrentCalls, () => admission.forceAcquire('t'));
  return () => admission.admit(ROOM, { concurrentCalls, callsPerMinute: 6000 }, 'work', signal());
};
const tenantsRooms = () => {
  const policies = { current: { resolve: () => ({ limits: { rooms: 0 }, rooms: { idleMs: 1000 } }) } };
  const quota = new TenantQuota(
    policies,
    new LocalQuotaTracker({}, metrics),
    { listByTenant: () => [] },
    metrics,
  );
  return (at) => quota.reserve({ tenant: 't', name: `r${at}` }, { cpus: 1, memory: 1 }, signal());
};
const hostsRooms = () => {
  const settings = { maxContainers: 0, maxStarting: 1, queueMs: 1000 };
  const host = new ContainerScheduler(settings, { proxiesStreams: true }, {}, {}, metrics, log);
  return () => host.reserve('t', signal());
};

test.each([
  [64, 'calls may queue for 1 slot', calls(1)],
  [80, 'calls may queue for 20 slots', calls(20)],
  [128, 'rooms may queue for their tenant’s quota', tenantsRooms],
  [256, 'rooms may queue for the host’s capacity', hostsRooms],
])('%d %s, and one more is refused immediately', async (limit, _, full) => {
  const ask = full();
  const settled = [];
  times(limit + 1, (at) =>
    ask(at).then(
      () => settled.push([at]),
      ({ code }) => settled.push([at, code]),
    ),
  );
  await pass();
  expect(settled).toEqual([[limit, 'quota_exceeded']]);
});

/**
 * Serves a mock container that always has another outbound connection, on which it sends nothing. A connection breaks
 * immediately unless `stayOpen` is set. Returns a growing list with one function per accepted connection, which
 * breaks that connection.
 */
function connections({ stayOpen }) {
  const { policy } = load({ ...BASE, sandboxes: { default: { network: { allow: ['example.invalid'] } } } });
  const taken = [];
  const open = () => {
    const { promise, resolve } = createDeferred();
    taken.push(resolve);
    let reads = 0;
    const next = async () => {
      if (reads++ === 0) return { json: { connected: true } };
      if (stayOpen) await promise;
      throw new Error('it broke');
    };
    return { next, cancel: nothing };
  };
  const metadata = { fingerprint: sandboxFingerprint(policy.sandboxes.get('default')) };
  const getConnection = () => Promise.resolve(taken.length < 4000 ? { open } : undefined);
  void new EgressService({ onChange: nothing }, {}, {}).serve(ROOM, { metadata, getConnection });
  return taken;
}

test('a container may have 64 open connections, and the next one waits until one closes', async () => {
  const taken = connections({ stayOpen: true });
  await pass(1000);
  expect(taken).toHaveLength(64);
  taken[0]();
  await pass(1000);
  expect(taken).toHaveLength(65);
});

test('a container may open 3,000 connections per minute, and the next one is delayed', async () => {
  const taken = connections({ stayOpen: false });
  await pass(19);
  expect(taken).toHaveLength(3000);
  await pass(1);
  expect(taken).toHaveLength(3001);
});

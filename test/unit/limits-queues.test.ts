import { expect, test, vi } from 'vitest';
import { EgressService } from '../../src/rooms/egress-service.ts';
import { sandboxFingerprint } from '../../src/policy/sandboxes/fingerprint.ts';
import { AdmissionController } from '../../src/rooms/limits/admission-controller.ts';
import { ContainerScheduler } from '../../src/rooms/containers/container-scheduler.ts';
import { LocalQuotaTracker } from '../../src/rooms/limits/quota-tracker.ts';
import { TenantQuota } from '../../src/rooms/limits/tenant-quota.ts';
import { createDeferred } from '../../src/util/async.ts';
import { parseTestPolicy } from '../support/policy/parse-test-policy.js';
import { useFakeClock, noopLog, noopMetrics, noop, neverAbortedSignal, times } from '../support/stubs.js';

vi.mock('node:timers/promises', async () => (await import('../support/stubs.js')).timerPromises);

const ROOM = { tenant: 't', name: 'r' };
const BASE = { version: 1, roles: { all: { tools: ['*'] } } };
const advanceTime = useFakeClock();

// Each of these sets up a limiter with no free capacity, and returns a function that requests some.
const fullCallSlots = (concurrentCalls) => () => {
  const admission = new AdmissionController(noopMetrics);
  times(concurrentCalls, () => admission.forceAcquire('t'));
  return () => admission.admit(ROOM, { concurrentCalls, callsPerMinute: 6000 }, 'work', neverAbortedSignal());
};
const fullTenantQuota = () => {
  const policies = { current: { resolve: () => ({ limits: { rooms: 0 }, rooms: { idleMs: 1000 } }) } };
  const quota = new TenantQuota(
    policies,
    new LocalQuotaTracker({}, noopMetrics),
    { listByTenant: () => [] },
    noopMetrics,
  );
  return (at) => quota.reserve({ tenant: 't', name: `r${at}` }, { cpus: 1, memory: 1 }, neverAbortedSignal());
};
const fullHost = () => {
  const settings = { maxContainers: 0, maxStarting: 1, queueMs: 1000 };
  const scheduler = new ContainerScheduler(settings, { proxiesStreams: true }, {}, {}, noopMetrics, noopLog);
  return () => scheduler.reserve('t', neverAbortedSignal());
};

test.each([
  [64, 'calls may queue for 1 slot', fullCallSlots(1)],
  [80, 'calls may queue for 20 slots', fullCallSlots(20)],
  [128, 'rooms may queue for their tenant’s quota', fullTenantQuota],
  [256, 'rooms may queue for the host’s capacity', fullHost],
])('%d %s, and one more is refused immediately', async (limit, _, createFullLimiter) => {
  const request = createFullLimiter();
  const settled = [];
  times(limit + 1, (at) =>
    request(at).then(
      () => settled.push([at]),
      ({ code }) => settled.push([at, code]),
    ),
  );
  await advanceTime();
  expect(settled).toEqual([[limit, 'quota_exceeded']]);
});

/**
 * Serves a mock container that always has another outbound connection, on which it sends nothing. A connection breaks
 * immediately unless `stayOpen` is set. Returns a growing list with one function per accepted connection, which
 * breaks that connection.
 */
function serveConnections({ stayOpen }) {
  const { policy } = parseTestPolicy({
    ...BASE,
    sandboxes: { default: { network: { allow: ['example.invalid'] } } },
  });
  const accepted = [];
  const open = () => {
    const { promise, resolve } = createDeferred();
    accepted.push(resolve);
    let reads = 0;
    const next = async () => {
      if (reads++ === 0) return { json: { connected: true } };
      if (stayOpen) await promise;
      throw new Error('it broke');
    };
    return { next, cancel: noop };
  };
  const metadata = { fingerprint: sandboxFingerprint(policy.sandboxes.get('default')) };
  const getConnection = () => Promise.resolve(accepted.length < 4000 ? { open } : undefined);
  void new EgressService({ onChange: noop }, {}, {}).serve(ROOM, { metadata, getConnection });
  return accepted;
}

test('a container may have 64 open connections, and the next one waits until one closes', async () => {
  const accepted = serveConnections({ stayOpen: true });
  await advanceTime(1000);
  expect(accepted).toHaveLength(64);
  accepted[0]();
  await advanceTime(1000);
  expect(accepted).toHaveLength(65);
});

test('a container may open 3,000 connections per minute, and the next one is delayed', async () => {
  const accepted = serveConnections({ stayOpen: false });
  await advanceTime(19);
  expect(accepted).toHaveLength(3000);
  await advanceTime(1);
  expect(accepted).toHaveLength(3001);
});

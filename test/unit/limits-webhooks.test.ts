import { expect, test, vi } from 'vitest';
import { EventBus } from '../../src/calls/event-bus.ts';
import { WebhookWorker } from '../../src/webhooks/webhook-worker.ts';
import { useFakeClock, noopLog, noopMetrics, noop, neverAbortedSignal } from '../support/stubs.js';

vi.mock('node:timers/promises', async () => (await import('../support/stubs.js')).timerPromises);

const KIB = 1024;
const advanceTime = useFakeClock();

/** Processes one delivery until it is finished, with a tool that always returns `data`. */
async function deliver(data) {
  const policy = {
    webhooks: new Map([['h', { tenant: 't', room: 'r', role: 'all', tool: 'a' }]]),
    roles: new Map([['all', { tools: new Set(['a']) }]]),
    commands: new Map(),
  };
  const delivery = { id: 1, tenant: 't', room: 'r', hook: 'h', attempts: 0, dueAt: 0 };
  const finished = [];
  const events = new EventBus(noop);
  const call = vi.fn(() => ({ data }));
  const store = {
    listNextPending: () => Promise.resolve(finished.length > 0 ? [] : [delivery]),
    readRequest: () => ({ body: '' }),
    postpone: (_, change) => Object.assign(delivery, change, { attempts: delivery.attempts + 1 }),
    finish: async (_, post) => {
      if (post?.text === 'rejected') throw Object.assign(new Error('bad text'), { code: '22P05' });
      finished.push(post);
    },
  };
  const deps = {
    store,
    events,
    metrics: noopMetrics,
    log: noopLog,
    dispatcher: { call },
    ownsRoom: () => true,
    policies: { current: { resolve: () => policy, webhooksByRoute: new Map() } },
    lookup: { exists: () => false },
  };
  new WebhookWorker(deps, neverAbortedSignal()).start();
  for (let polls = 0; polls < 40 && finished.length === 0; polls++) {
    vi.setSystemTime(Date.now() + 60_000);
    events.publish({ kind: 'delivery', tenant: 't', room: 'r' });
    await advanceTime();
  }
  return { attempts: call.mock.calls.length, finished };
}

test('a delivery whose tool cannot start is abandoned after 35 attempts', async () => {
  const outcome = await deliver({ status: 'refused', code: 'quota_exceeded' });
  expect(outcome).toEqual({ attempts: 35, finished: [undefined] });
});

test('if the store rejects a delivery’s message, the delivery finishes without it and does not run again', async () => {
  expect(await deliver({ status: 'succeeded', stdout: 'rejected' })).toEqual({
    attempts: 1,
    finished: [undefined],
  });
});

test('a webhook posts up to 32 KiB in full, and truncates anything longer', async () => {
  const getPostedText = async (stdout) => (await deliver({ status: 'succeeded', stdout })).finished[0].text;
  const atLimit = 'é'.repeat(16 * KIB);
  expect(await getPostedText(atLimit)).toBe(atLimit);
  const truncated = await getPostedText(`x${atLimit}`);
  expect(truncated).toMatch(/^xé{16000,}.?…$/);
  expect(Buffer.byteLength(truncated)).toBeLessThanOrEqual(32 * KIB);
});

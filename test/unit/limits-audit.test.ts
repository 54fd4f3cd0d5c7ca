import { expect, test, vi } from 'vitest';
import { buildAuditArgv, buildAuditContext } from '../../src/calls/audit/audit-context.ts';
import { AuditWriter, storeUnavailable } from '../../src/calls/audit/audit-writer.ts';
import { fakeClock, log, metrics, times, x } from '../support/stand-ins.js';

vi.mock('node:timers/promises', async () => (await import('../support/stand-ins.js')).timerPromises);

const KIB = 1024;
const pass = fakeClock();

// Each key and each value counts 8 more than its text.
test.each([
  ['arguments', 25, (a) => buildAuditContext({ role: {} }, 'tool', { a }, []).arguments.a],
  ['argv', 8, (argv) => buildAuditArgv({ argv, nextSteps: [] }).argv],
])('a record keeps 16 KiB of its %s, and cuts one character more', (_, frame, kept) => {
  const last = x(16 * KIB - frame - 16 * 16 - 15 * KIB);
  const words = (end) => [...times(15, () => x(KIB)), end];
  expect(kept(words(last))).toEqual(words(last));
  expect(kept(words(`${last}x`))).toEqual(words(`${last}…`));
});

function recording() {
  const [stored, store] = [[], { isAway: false }];
  store.record = (_, records) => {
    if (store.isAway) throw new Error('the store is away');
    stored.push(...records);
  };
  const recorder = new AuditWriter(store, metrics, log);
  const call = (status, tenant = 't') => recorder.recordCall({ tenant, tool: 'a' }, { status }, 0);
  return { recorder, store, stored, call };
}

test('100 refusals of a tenant are stored in a second, and not one more', async () => {
  const { recorder, stored, call } = recording();
  times(100, () => call('refused'));
  await pass(999);
  call('refused');
  call('refused', 'other');
  await pass(1);
  call('refused');
  await recorder.flush();
  expect(stored.map(({ tenant }) => tenant)).toEqual([...times(100, () => 't'), 'other', 't']);
});

const refusedWith = (code) => expect.objectContaining({ code });

test('the 5,000th record may wait for a store that is away, and the next call of any tenant is refused', async () => {
  const { recorder, store, stored, call } = recording();
  store.isAway = true;
  times(5000, () => {
    recorder.assertAvailable('t');
    call('succeeded');
  });
  await recorder.flush();
  for (const tenant of ['t', 'other'])
    expect(() => recorder.assertAvailable(tenant)).toThrow(refusedWith('store_unavailable'));
  expect(recorder.isStoreFailing).toBe(true);

  store.isAway = false;
  await pass(1000);
  expect([stored.length, recorder.isStoreFailing]).toEqual([5000, false]);
  recorder.assertAvailable('t');
});

test('a tenant that fills the backlog of a working store is slowed, and another may add 100 records', () => {
  const { recorder, call } = recording();
  times(5000, () => call('succeeded'));
  expect(() => recorder.assertAvailable('t')).toThrow(refusedWith('rate_limited'));
  times(100, () => {
    recorder.assertAvailable('other');
    call('succeeded', 'other');
  });
  expect(() => recorder.assertAvailable('other')).toThrow(refusedWith('rate_limited'));
  expect(recorder.isStoreFailing).toBe(false);
});

test('a refusal for the store counts as its failure for 5 s, unless the store rejected a value', async () => {
  const { recorder } = recording();
  recorder.trackStoreError(storeUnavailable(Object.assign(new Error('bad text'), { code: '22P05' })));
  expect(recorder.isStoreFailing).toBe(false);
  recorder.trackStoreError(storeUnavailable(new Error('the disk is full')));
  await pass(4999);
  expect(recorder.isStoreFailing).toBe(true);
  await pass(1);
  expect(recorder.isStoreFailing).toBe(false);
});

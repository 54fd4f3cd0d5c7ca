import { expect, test, vi } from 'vitest';
import { buildAuditArgv, buildAuditContext } from '../../src/calls/audit/audit-context.ts';
import { AuditWriter, storeUnavailable } from '../../src/calls/audit/audit-writer.ts';
import { useFakeClock, noopLog, noopMetrics, times, fillerText } from '../support/stubs.js';

vi.mock('node:timers/promises', async () => (await import('../support/stubs.js')).timerPromises);

const KIB = 1024;
const advanceTime = useFakeClock();

// Each key and each value counts as its length plus 8. The second column is the overhead of the enclosing structure.
test.each([
  ['arguments', 25, (a) => buildAuditContext({ role: {} }, 'tool', { a }, []).arguments.a],
  ['argv', 8, (argv) => buildAuditArgv({ argv, nextSteps: [] }).argv],
])('an audit record keeps 16 KiB of its %s, and truncates anything longer', (_, overhead, toAudited) => {
  const last = fillerText(16 * KIB - overhead - 16 * 16 - 15 * KIB);
  const argvEndingWith = (end) => [...times(15, () => fillerText(KIB)), end];
  expect(toAudited(argvEndingWith(last))).toEqual(argvEndingWith(last));
  expect(toAudited(argvEndingWith(`${last}x`))).toEqual(argvEndingWith(`${last}…`));
});

function createAuditWriter() {
  const [stored, store] = [[], { isDown: false }];
  store.record = (_, records) => {
    if (store.isDown) throw new Error('the store is down');
    stored.push(...records);
  };
  const audit = new AuditWriter(store, noopMetrics, noopLog);
  const call = (status, tenant = 't') => audit.recordCall({ tenant, tool: 'a' }, { status }, 0);
  return { audit, store, stored, call };
}

test('at most 100 refusals per second are stored for each tenant', async () => {
  const { audit, stored, call } = createAuditWriter();
  times(100, () => call('refused'));
  await advanceTime(999);
  call('refused');
  call('refused', 'other');
  await advanceTime(1);
  call('refused');
  await audit.flush();
  expect(stored.map(({ tenant }) => tenant)).toEqual([...times(100, () => 't'), 'other', 't']);
});

const refusedWith = (code) => expect.objectContaining({ code });

test('while the store is down, 5,000 records are queued, and then every tenant’s calls are refused', async () => {
  const { audit, store, stored, call } = createAuditWriter();
  store.isDown = true;
  times(5000, () => {
    audit.assertAvailable('t');
    call('succeeded');
  });
  await audit.flush();
  for (const tenant of ['t', 'other'])
    expect(() => audit.assertAvailable(tenant)).toThrow(refusedWith('store_unavailable'));
  expect(audit.isStoreFailing).toBe(true);

  store.isDown = false;
  await advanceTime(1000);
  expect([stored.length, audit.isStoreFailing]).toEqual([5000, false]);
  audit.assertAvailable('t');
});

test('a tenant that fills the queue of a working store is rate limited, and another tenant may still add 100 records', () => {
  const { audit, call } = createAuditWriter();
  times(5000, () => call('succeeded'));
  expect(() => audit.assertAvailable('t')).toThrow(refusedWith('rate_limited'));
  times(100, () => {
    audit.assertAvailable('other');
    call('succeeded', 'other');
  });
  expect(() => audit.assertAvailable('other')).toThrow(refusedWith('rate_limited'));
  expect(audit.isStoreFailing).toBe(false);
});

test('a store error marks the store as failing for 5 s, unless the store only rejected a value', async () => {
  const { audit } = createAuditWriter();
  audit.trackStoreError(storeUnavailable(Object.assign(new Error('bad text'), { code: '22P05' })));
  expect(audit.isStoreFailing).toBe(false);
  audit.trackStoreError(storeUnavailable(new Error('the disk is full')));
  await advanceTime(4999);
  expect(audit.isStoreFailing).toBe(true);
  await advanceTime(1);
  expect(audit.isStoreFailing).toBe(false);
});

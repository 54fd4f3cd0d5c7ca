import { expect, test, vi } from 'vitest';
import { auditedArgv, factsOf } from '../../src/calls/call-facts.ts';
import { Recorder } from '../../src/calls/recorder.ts';
import { fakeClock, log, metrics, times, x } from '../support/stand-ins.js';

vi.mock('node:timers/promises', async () => (await import('../support/stand-ins.js')).timerPromises);

const KIB = 1024;
const pass = fakeClock();

// Each key and each value counts 8 more than its text.
test.each([
  ['arguments', 25, (a) => factsOf({ role: {} }, 'tool', { a }, []).arguments.a],
  ['argv', 8, (argv) => auditedArgv({ argv, further: [] }).argv],
])('a record keeps 16 KiB of its %s, and cuts one character more', (_, frame, kept) => {
  const last = x(16 * KIB - frame - 16 * 16 - 15 * KIB);
  const words = (end) => [...times(15, () => x(KIB)), end];
  expect(kept(words(last))).toEqual(words(last));
  expect(kept(words(`${last}x`))).toEqual(words(`${last}…`));
});

function recording() {
  const stored = [];
  const recorder = new Recorder({ record: (_, records) => stored.push(...records) }, metrics, log);
  const call = (status, tenant = 't') => recorder.call({ tenant, tool: 'a' }, { status }, 0);
  return { recorder, stored, call };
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

test('the 5,000th record may wait for the store, and the next call is refused', async () => {
  const { recorder, stored, call } = recording();
  times(5000, () => {
    recorder.assertAvailable();
    call('succeeded');
  });
  expect(() => recorder.assertAvailable()).toThrow(expect.objectContaining({ code: 'store_unavailable' }));
  await recorder.flush();
  expect(stored).toHaveLength(5000);
  recorder.assertAvailable();
});

// What the limits that replicas share do while the store is down.
import { expect, test, vi } from 'vitest';
import { SharedCallCounter } from '../../src/replicas/shared-call-counter.ts';
import { SharedQuotaTracker } from '../../src/replicas/shared-quota-tracker.ts';
import { FairQueue } from '../../src/rooms/limits/fair-queue.ts';
import { neverAbortedSignal, noop } from '../support/stubs.js';

const lease = { currentId: () => 'replica1', newResourceId: () => 'reservation1' };
const storeIsDown = () => Promise.reject(new Error('the store is down'));

test('without the store, work is refused but a call that watches or cancels is admitted', async () => {
  const counter = new SharedCallCounter('acme', new FairQueue(1, noop), { reserveRate: storeIsDown }, lease);
  await expect(counter.reserveRate('work', 60, 1000)).rejects.toMatchObject({ code: 'store_unavailable' });
  expect(await counter.reserveRate('control', 60, 1000)).toBe(0);
});

test('a call that waits for a concurrency slot gets it when the store is back', async () => {
  const queue = new FairQueue(1, noop);
  const syncSlots = vi.fn(async ({ wanted }) => wanted).mockImplementationOnce(storeIsDown);
  const counter = new SharedCallCounter('acme', queue, { syncSlots }, lease);
  expect(await queue.wait('api', () => counter.tryAcquire(1), 60_000, neverAbortedSignal())).toBe(true);
  expect(counter.running).toBe(1);
  expect(syncSlots).toHaveBeenCalledTimes(2);
});

test('a reservation whose write may have succeeded is removed once the store is back', async () => {
  const removeReservations = vi.fn(async () => {}).mockImplementationOnce(storeIsDown);
  const tracker = new SharedQuotaTracker({ addReservation: storeIsDown, removeReservations }, lease);
  const reserving = tracker.reserve(
    { tenant: 'acme', name: 'api' },
    { cpus: 1, memory: 1 },
    {},
    neverAbortedSignal(),
  );
  await expect(reserving).rejects.toMatchObject({ code: 'store_unavailable' });
  await tracker.retryFailedReleases();
  await tracker.retryFailedReleases();
  expect(removeReservations.mock.calls).toEqual([[['reservation1']], [['reservation1']]]);
});

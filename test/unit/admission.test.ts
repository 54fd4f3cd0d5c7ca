import { expect, test } from 'vitest';
import { TenantThrottle } from '../../src/http/mcp/tenant-throttle.ts';
import { RateLimiter } from '../../src/rooms/limits/call-counter.ts';
import { FairQueue } from '../../src/rooms/limits/fair-queue.ts';
import { findExceededQuota } from '../../src/rooms/limits/quota-tracker.ts';

const NEVER_ABORTED = new AbortController().signal;

test('a fair queue serves its tenants round-robin, however many waiters one of them has', async () => {
  const queue = new FairQueue(10, () => {});
  const served = [];
  let freeSlots = 0;
  const waits = ['a1', 'a2', 'a3', 'a4', 'b1', 'c1', 'b2'].map((name) =>
    queue.wait(
      name[0],
      () => freeSlots > 0 && freeSlots-- > 0 && served.push(name) > 0,
      60_000,
      NEVER_ABORTED,
    ),
  );
  for (const count of [1, 1, 5]) {
    freeSlots = count;
    queue.wake();
  }
  expect(served).toEqual(['a1', 'b1', 'c1', 'a2', 'b2', 'a3', 'a4']);
  expect(await Promise.all(waits)).not.toContain(false);
});

test('a waiter leaves a fair queue when its tenant’s queue is full, when it times out, or when it is cancelled', async () => {
  const queue = new FairQueue(1, () => {});
  const abort = new AbortController();
  const cancelled = queue.wait('a', () => false, 60_000, abort.signal);
  expect(await queue.wait('a', () => false, 60_000, NEVER_ABORTED)).toBe(false);
  expect(await queue.wait('b', () => false, 1, NEVER_ABORTED)).toBe(false);
  abort.abort(new Error('cancelled'));
  await expect(cancelled).rejects.toThrow('cancelled');
  expect(queue.length).toBe(0);
});

test('a busy tenant’s requests start a few at a time, without delaying another tenant or waiting for slow requests to end', async () => {
  const limiter = new TenantThrottle(2);
  const started = [];
  for (const name of ['a1', 'a2', 'a3', 'a4', 'a5', 'b1'])
    void limiter.run(name[0], () => new Promise(() => started.push(name)));
  expect(started).toEqual(['a1', 'a2', 'b1']);
  await expect.poll(() => started.slice(3)).toEqual(['a3', 'a4', 'a5']);
});

test('the rate limiter allows a burst of one minute’s calls, spaces out later calls, and does not count refused ones', () => {
  const rateLimiter = new RateLimiter();
  const waits = Array.from({ length: 124 }, () => rateLimiter.reserve(0, 120, 1000));
  expect(waits.slice(119)).toEqual([0, 500, 1000, 1500, 1500]);
  expect(rateLimiter.reserve(1500, 120, 1000)).toBe(0);
  expect(Array.from({ length: 121 }, () => rateLimiter.reserve(3_600_000, 120, 0)).slice(119)).toEqual([
    0, 500,
  ]);
});

test('a room’s second container counts towards the CPU and memory quotas, but not the room quota', () => {
  const createReservation = (room) => ({ room, cpus: 0.1, memory: 10 });
  const reservations = [createReservation('a'), createReservation('b')];
  expect(
    findExceededQuota(reservations, createReservation('a'), { rooms: 2, cpus: 0.3, memory: 30 }),
  ).toBeUndefined();
  expect(findExceededQuota(reservations, createReservation('c'), { rooms: 2 })).toBe('rooms');
  expect(findExceededQuota(reservations, createReservation('a'), { rooms: 2, cpus: 0.25 })).toBe('cpus');
  expect(findExceededQuota(reservations, createReservation('a'), { rooms: 2, memory: 29 })).toBe('memory');
});

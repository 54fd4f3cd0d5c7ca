import { describe, expect, test, vi } from 'vitest';
import { ReplicaLease } from '../../src/replicas/replica-lease.ts';
import { RoomAssignments } from '../../src/replicas/room-assignments.ts';
import { useFakeClock } from '../support/stubs.js';

const advance = useFakeClock();
const LEASE_MS = 10_000;
const ROOM = { tenant: 'acme', name: 'api' };

async function joinWithLease() {
  const store = { join: vi.fn(), leave: vi.fn(), renew: vi.fn().mockResolvedValue(true) };
  const onExpired = vi.fn();
  const lease = new ReplicaLease(store, {}, LEASE_MS, onExpired);
  await lease.renew();
  return { lease, store, onExpired };
}

describe('a replica’s lease', () => {
  test('is invalid after four fifths of its duration, and reading it has no side effect', async () => {
    const { lease, onExpired } = await joinWithLease();
    await advance(0.8 * LEASE_MS);
    expect(lease.currentId()).toBeDefined();
    await advance(1);
    expect(lease.currentId()).toBeUndefined();
    expect(onExpired).not.toHaveBeenCalled();
    lease.expireIfOverdue();
    lease.expireIfOverdue();
    expect(onExpired).toHaveBeenCalledOnce();
  });

  test('expires if the store no longer has it', async () => {
    const { lease, store, onExpired } = await joinWithLease();
    store.renew.mockResolvedValue(false);
    await lease.renew();
    expect(lease.currentId()).toBeUndefined();
    expect(onExpired).toHaveBeenCalledOnce();
  });

  test('is not revived by a renewal that is confirmed too late', async () => {
    const { lease, store, onExpired } = await joinWithLease();
    await advance(0.7 * LEASE_MS);
    store.renew.mockImplementation(() => advance(0.2 * LEASE_MS).then(() => true));
    await lease.renew();
    expect(lease.currentId()).toBeUndefined();
    expect(onExpired).toHaveBeenCalledOnce();
  });

  test('releases its rooms before it unregisters and joins under a new id', async () => {
    const { lease, store, onExpired } = await joinWithLease();
    const oldId = lease.currentId();
    await advance(LEASE_MS);
    await lease.renew();
    expect(store.leave).toHaveBeenCalledWith(oldId);
    expect(onExpired).toHaveBeenCalledBefore(store.leave);
    expect(lease.currentId()).toMatch(/^\w{8}$/);
    expect(lease.currentId()).not.toBe(oldId);
  });

  test('releases its rooms if it becomes invalid just after a renewal has checked it', async () => {
    const { lease, onExpired } = await joinWithLease();
    const start = performance.now();
    let count = 0;
    const now = vi.spyOn(performance, 'now').mockImplementation(() => start + (++count > 2 ? LEASE_MS : 0));
    await lease.renew();
    now.mockRestore();
    expect(onExpired).toHaveBeenCalledOnce();
  });
});

describe('acquiring a room', () => {
  async function createAssignments(load) {
    const { lease } = await joinWithLease();
    const store = { tryAcquire: vi.fn().mockResolvedValue({ inherited: false }), abandon: vi.fn() };
    return { assignments: new RoomAssignments(store, lease, load), store, replicaId: lease.currentId() };
  }

  test('gives the room up for another replica if it cannot be loaded, and remembers why', async () => {
    const failure = new Error('the engine is down');
    const { assignments, store, replicaId } = await createAssignments(() => Promise.reject(failure));
    await expect(assignments.locateOrAcquire(ROOM)).rejects.toBe(failure);
    expect(store.abandon).toHaveBeenCalledWith(ROOM, replicaId);
    expect(assignments.isLocal(ROOM)).toBe(false);
    expect(assignments.getLastFailure(ROOM)).toBe(failure);
  });

  test('fails if the lease expires while the room is loading', async () => {
    const { assignments } = await createAssignments(() => advance(LEASE_MS));
    await expect(assignments.locateOrAcquire(ROOM)).rejects.toThrow('lost its lease');
    expect(assignments.listLocal()).toEqual([]);
  });

  test('is not attempted once the replica is shutting down', async () => {
    const { assignments, store } = await createAssignments(async () => {});
    assignments.close();
    expect(await assignments.locateOrAcquire(ROOM)).toBeUndefined();
    expect(store.tryAcquire).not.toHaveBeenCalled();
  });
});

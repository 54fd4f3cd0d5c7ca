// The failure paths of the warm pool and of workspace clean-up. The integration tests cover starts that succeed.
import { describe, expect, test, vi } from 'vitest';
import { ContainerScheduler } from '../../src/rooms/containers/container-scheduler.ts';
import { EngineHealth } from '../../src/rooms/containers/engine-health.ts';
import { WarmPool } from '../../src/rooms/containers/warm-pool.ts';
import { OrphanedWorkspaces } from '../../src/rooms/maintenance/orphaned-workspaces.ts';
import { SINGLE_GATEWAY_OWNERSHIP } from '../../src/rooms/room-ownership.ts';
import { noop, noopLog, useFakeClock } from '../support/stubs.js';

const advance = useFakeClock();
const RETAIN_MS = 60_000;
const SANDBOX = { name: 'default', cpus: 1, memory: 2 ** 29, warm: 1 };

function createOrphans() {
  const marks = new Map();
  const store = {
    markOrphaned: async (workspace, deleteAt) => marks.set(workspace, deleteAt),
    unmarkOrphaned: async (workspace) => marks.delete(workspace),
    listOrphanedWorkspaces: async () => new Map(marks),
  };
  const engine = { removeWorkspace: vi.fn(async () => {}) };
  return { orphans: new OrphanedWorkspaces(engine, store, () => RETAIN_MS, noopLog), engine, marks };
}

describe('if a warm container does not start', () => {
  async function fillFailingPool() {
    const { orphans, engine } = createOrphans();
    Object.assign(engine, {
      prepareImage: async () => 'image1',
      start: vi.fn().mockRejectedValue(new Error('no such runtime')),
      removeContainer: vi.fn(async () => {}),
      invalidateImageCache: vi.fn(),
    });
    const [metrics, log] = [{ onScrape: noop }, { ...noopLog, warn: vi.fn() }];
    const settings = { maxContainers: 1, maxStarting: 1, queueMs: 1000 };
    const health = new EngineHealth(engine, log);
    const scheduler = new ContainerScheduler(
      settings,
      engine,
      health,
      SINGLE_GATEWAY_OWNERSHIP,
      metrics,
      log,
    );
    const pool = new WarmPool(engine, scheduler, orphans, metrics, log);
    pool.configure([SANDBOX]);
    await advance(100);
    return { pool, scheduler, engine, log };
  }

  test('its container, workspace and capacity are all released', async () => {
    const { pool, scheduler, engine } = await fillFailingPool();
    const [[{ id, workspace }]] = engine.start.mock.calls;
    expect(engine.removeContainer).toHaveBeenCalledWith(id);
    expect(engine.removeWorkspace).toHaveBeenCalledWith(workspace);
    expect(pool.hasWorkspace(workspace)).toBe(false);
    expect(scheduler.tryReserveForWarm()).toBe(true);
  });

  test('the failure is reported, and the image is checked again', async () => {
    const { pool, engine, log } = await fillFailingPool();
    expect(pool.listBuckets()).toEqual([{ sandbox: 'default', ready: 0, wanted: 1, failing: true }]);
    expect(log.warn.mock.calls[0][0].cause).toContain('no such runtime');
    expect(engine.invalidateImageCache).toHaveBeenCalledWith(SANDBOX);
  });

  test('refills back off exponentially', async () => {
    const { pool, engine } = await fillFailingPool();
    const countStartsAfter = async (ms) => {
      await advance(ms - 100);
      pool.refillSoon();
      await advance(100);
      return engine.start.mock.calls.length;
    };
    expect(await countStartsAfter(700)).toBe(1);
    expect(await countStartsAfter(300)).toBe(2);
    expect(await countStartsAfter(1700)).toBe(2);
    expect(await countStartsAfter(300)).toBe(3);
  });
});

describe('a workspace that belongs to no room', () => {
  const isInUse = () => false;

  test('is deleted only after the retention period', async () => {
    const { orphans, engine, marks } = createOrphans();
    await orphans.reconcile(['unknown'], isInUse);
    await advance(RETAIN_MS - 1);
    await orphans.reconcile(['unknown'], isInUse);
    expect(engine.removeWorkspace).not.toHaveBeenCalled();
    await advance(1);
    await orphans.reconcile(['unknown'], isInUse);
    expect(engine.removeWorkspace).toHaveBeenCalledExactlyOnceWith('unknown');
    expect(marks.size).toBe(0);
  });

  test('is deleted by the next reconciler pass if its deletion failed', async () => {
    const { orphans, engine, marks } = createOrphans();
    engine.removeWorkspace.mockRejectedValueOnce(new Error('the volume is in use'));
    await orphans.discard('deleted');
    expect([...marks.keys()]).toEqual(['deleted']);
    await orphans.reconcile(['deleted'], isInUse);
    expect(engine.removeWorkspace).toHaveBeenCalledTimes(2);
    expect(marks.size).toBe(0);
  });
});

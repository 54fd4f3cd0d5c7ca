import { setTimeout as sleep } from 'node:timers/promises';
import type { TenantLimits } from '../../policy/policy.ts';
import type { RoomKey } from '../../store/table-stores/room-store.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import {
  type CallCounter,
  type CallCounterFactory,
  type CallClass,
  LocalCallCounter,
} from './call-counter.ts';
import { FairQueue } from './fair-queue.ts';
import { createLimitRefusal } from './limit-refusal.ts';

const MAX_RATE_WAIT_MS = 1000;
const MAX_SLOT_WAIT_MS = 2000;
/** Control calls get at least this many calls per minute, however low the policy's rate limit is. */
const MIN_CONTROL_RATE = 600;

interface TenantState {
  counter: CallCounter;
  queue: FairQueue;
  lastSeenAt: number;
}

/** Enforces each tenant's rate limit (`callsPerMinute`) and concurrency limit (`concurrentCalls`). */
export class AdmissionController {
  readonly #tenants = new Map<string, TenantState>();

  constructor(
    private readonly metrics: Metrics,
    private readonly createCounter: CallCounterFactory = (_, queue) => new LocalCallCounter(queue),
  ) {}

  /**
   * Waits briefly until the call may run, and returns a function that releases its concurrency slot. Throws a
   * `Refusal` if the tenant is over a limit.
   */
  async admit(
    { tenant, name: room }: RoomKey,
    limits: TenantLimits,
    callClass: CallClass,
    signal: AbortSignal,
  ): Promise<() => void> {
    const { concurrentCalls, callsPerMinute } = limits;
    const { counter, queue } = this.#getTenantState(tenant);
    queue.maxPerKey = Math.max(4 * concurrentCalls, 64);
    const rate = callClass === 'work' ? callsPerMinute : Math.max(callsPerMinute, MIN_CONTROL_RATE);
    const waitMs = await counter.reserveRate(callClass, rate, MAX_RATE_WAIT_MS);
    if (waitMs > MAX_RATE_WAIT_MS) {
      const message = `The tenant may make ${rate} calls a minute.`;
      throw createLimitRefusal(this.metrics, tenant, 'callsPerMinute', message, waitMs);
    }
    if (waitMs > 0) {
      await sleep(waitMs);
      this.metrics.queueWait.observe({ queue: 'rate' }, waitMs / 1000);
    }
    if (callClass === 'control') return () => {};

    if (await queue.wait(room, () => counter.tryAcquire(concurrentCalls), MAX_SLOT_WAIT_MS, signal))
      return () => counter.release();
    const message = `The tenant may run ${concurrentCalls} calls at once. Wait for an operation to end, or cancel one.`;
    throw createLimitRefusal(this.metrics, tenant, 'concurrentCalls', message, MAX_SLOT_WAIT_MS);
  }

  /** Takes a slot even above the limit, for an operation that another gateway started. Returns its release function. */
  forceAcquire(tenant: string): () => void {
    const { counter } = this.#getTenantState(tenant);
    counter.forceAcquire();
    return () => counter.release();
  }

  /** Frees the state of tenants that have made no call for two minutes. By then it is the same as a new tenant's. */
  pruneIdleTenants(): void {
    for (const [tenant, { counter, lastSeenAt }] of this.#tenants) {
      if (counter.running === 0 && performance.now() - lastSeenAt > 120_000) this.#tenants.delete(tenant);
    }
  }

  #getTenantState(tenant: string): TenantState {
    let state = this.#tenants.get(tenant);
    if (!state) {
      const queue = new FairQueue(0, (seconds) =>
        this.metrics.queueWait.observe({ queue: 'calls' }, seconds),
      );
      state = { counter: this.createCounter(tenant, queue), queue, lastSeenAt: 0 };
      this.#tenants.set(tenant, state);
    }
    state.lastSeenAt = performance.now();
    return state;
  }
}

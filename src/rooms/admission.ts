import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../policy/policy.ts';
import type { RoomKey } from '../store/room-records.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { type CallCounter, type CounterFactory, type Lane, OwnCounter } from './call-counter.ts';
import { FairQueue } from './fair-queue.ts';
import { limitRefusal } from './limit-refusal.ts';

const RATE_WAIT_MS = 1000;
const SLOT_WAIT_MS = 2000;
/** Control calls get at least this many calls per minute, however low the policy's rate limit is. */
const MIN_CONTROL_RATE = 600;

interface Tenant {
  counter: CallCounter;
  queue: FairQueue;
  seenAt: number;
}

/** Enforces each tenant's rate limit (`callsPerMinute`) and concurrency limit (`concurrentCalls`). */
export class Admission {
  readonly #tenants = new Map<string, Tenant>();

  constructor(
    private readonly metrics: Metrics,
    private readonly counterFor: CounterFactory = (_, queue) => new OwnCounter(queue),
  ) {}

  /**
   * Waits briefly until the call may run, and returns a function that releases its concurrency slot. Throws a
   * `Refusal` if the tenant is over a limit.
   */
  async admit(
    { tenant: name, name: room }: RoomKey,
    limits: Limits,
    lane: Lane,
    signal: AbortSignal,
  ): Promise<() => void> {
    const { concurrentCalls, callsPerMinute } = limits;
    const { counter, queue } = this.#tenant(name);
    queue.laneLimit = Math.max(4 * concurrentCalls, 64);
    const rate = lane === 'work' ? callsPerMinute : Math.max(callsPerMinute, MIN_CONTROL_RATE);
    const waitMs = await counter.book(lane, rate, RATE_WAIT_MS);
    if (waitMs > RATE_WAIT_MS) {
      const message = `The tenant may make ${rate} calls a minute.`;
      throw limitRefusal(this.metrics, name, 'callsPerMinute', message, waitMs);
    }
    if (waitMs > 0) {
      await sleep(waitMs);
      this.metrics.queueWait.observe({ queue: 'rate' }, waitMs / 1000);
    }
    if (lane === 'control') return () => {};

    if (await queue.wait(room, () => counter.take(concurrentCalls), SLOT_WAIT_MS, signal))
      return () => counter.free();
    const message = `The tenant may run ${concurrentCalls} calls at once. Wait for an operation to end, or cancel one.`;
    throw limitRefusal(this.metrics, name, 'concurrentCalls', message, SLOT_WAIT_MS);
  }

  /** Takes a slot even above the limit, for an operation that another gateway started. Returns its release function. */
  occupy(name: string): () => void {
    const { counter } = this.#tenant(name);
    counter.occupy();
    return () => counter.free();
  }

  /** Frees the state of idle tenants. After a minute without calls, that state is the same as a new tenant's. */
  forgetQuietTenants(): void {
    for (const [name, { counter, seenAt }] of this.#tenants) {
      if (counter.running === 0 && performance.now() - seenAt > 120_000) this.#tenants.delete(name);
    }
  }

  #tenant(name: string): Tenant {
    let tenant = this.#tenants.get(name);
    if (!tenant) {
      const queue = new FairQueue(0, (seconds) =>
        this.metrics.queueWait.observe({ queue: 'calls' }, seconds),
      );
      tenant = { counter: this.counterFor(name, queue), queue, seenAt: 0 };
      this.#tenants.set(name, tenant);
    }
    tenant.seenAt = performance.now();
    return tenant;
  }
}

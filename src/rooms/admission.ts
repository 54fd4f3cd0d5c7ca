import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../policy/policy.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { FairQueue } from './fair-queue.ts';
import { limitRefusal } from './limit-refusal.ts';

const RATE_WAIT_MS = 1000;
const SLOT_WAIT_MS = 2000;
/** Calls that only watch or stop work have at least this rate, however low the policy sets its own. */
const MIN_CONTROL_RATE = 600;

/** `control` calls watch or stop work. They take no slot and have a rate of their own, so a busy tenant can cancel. */
export type Lane = 'work' | 'control';

/** A minute's calls may come at once, and the allowance then refills evenly. */
export class Allowance {
  #left: number;

  constructor(
    private readonly perMinute: number,
    private at: number,
  ) {
    this.#left = perMinute;
  }

  /** How long a call must wait for its turn. The turn is booked unless that is longer than `patienceMs`. */
  book(now: number, patienceMs: number): number {
    const perMs = this.perMinute / 60_000;
    this.#left = Math.min(this.perMinute, this.#left + (now - this.at) * perMs);
    this.at = now;
    const waitMs = Math.max(0, (1 - this.#left) / perMs);
    if (waitMs <= patienceMs) this.#left--;
    return waitMs;
  }
}

interface Tenant {
  allowances: Record<Lane, Allowance>;
  running: number;
  queue: FairQueue;
  seenAt: number;
}

/** Each tenant's rate of calls, and how many run at once. */
export class Admission {
  readonly #tenants = new Map<string, Tenant>();

  constructor(
    private readonly limits: Limits,
    private readonly metrics: Metrics,
  ) {}

  /** Resolves with the function that gives the call's slot back. */
  async admit(name: string, room: string, lane: Lane, signal: AbortSignal): Promise<() => void> {
    const { concurrentCalls, callsPerMinute } = this.limits;
    const tenant = this.#tenant(name);
    const waitMs = tenant.allowances[lane].book(tenant.seenAt, RATE_WAIT_MS);
    if (waitMs > RATE_WAIT_MS) {
      const rate = lane === 'work' ? callsPerMinute : Math.max(callsPerMinute, MIN_CONTROL_RATE);
      throw limitRefusal(
        this.metrics,
        name,
        'callsPerMinute',
        `The tenant may make ${rate} calls a minute.`,
        waitMs,
      );
    }
    if (waitMs > 0) {
      await sleep(waitMs);
      this.metrics.queueWait.observe({ queue: 'rate' }, waitMs / 1000);
    }
    if (lane === 'control') return () => {};

    const take = () => tenant.running < concurrentCalls && ++tenant.running > 0;
    if (await tenant.queue.wait(room, take, SLOT_WAIT_MS, signal)) return releaser(tenant);
    const message = `The tenant may run ${concurrentCalls} calls at once. Wait for an operation to end, or cancel one.`;
    throw limitRefusal(this.metrics, name, 'concurrentCalls', message, SLOT_WAIT_MS);
  }

  /** For an operation that was running before this gateway was. */
  occupy(name: string): () => void {
    const tenant = this.#tenant(name);
    tenant.running++;
    return releaser(tenant);
  }

  /** After a quiet minute a tenant's state is that of a new one. */
  forgetQuietTenants(): void {
    for (const [name, { running, seenAt }] of this.#tenants) {
      if (running === 0 && performance.now() - seenAt > 120_000) this.#tenants.delete(name);
    }
  }

  #tenant(name: string): Tenant {
    const { callsPerMinute, concurrentCalls } = this.limits;
    const now = performance.now();
    const tenant = this.#tenants.get(name) ?? {
      allowances: {
        work: new Allowance(callsPerMinute, now),
        control: new Allowance(Math.max(callsPerMinute, MIN_CONTROL_RATE), now),
      },
      running: 0,
      queue: new FairQueue(Math.max(4 * concurrentCalls, 64), (seconds) =>
        this.metrics.queueWait.observe({ queue: 'calls' }, seconds),
      ),
      seenAt: now,
    };
    tenant.seenAt = now;
    this.#tenants.set(name, tenant);
    return tenant;
  }
}

function releaser(tenant: Tenant): () => void {
  return () => {
    tenant.running--;
    tenant.queue.wake();
  };
}

import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf, Refusal } from '../errors.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import type { Ending } from '../store/operation-records.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { RecentCalls } from '../telemetry/recent-calls.ts';
import { shared } from '../waiting.ts';
import type { CallFacts } from './call-facts.ts';
import type { Verdict } from './result.ts';

const GATHER_MS = 100;
const RETRY_MS = 1000;
/** Calls wait while a batch is written, so it is short. */
const BATCH = 16;
/** With this many records waiting for the store, calls are refused. Their refusals are then only counted. */
const MAX_BACKLOG = 5000;
/** A refusal takes no allowance, and anyone can fail to authenticate. Neither may fill the store. */
const MAX_REFUSALS_A_SECOND = 100;

interface Entry {
  record: AuditRecord;
  ending?: Ending;
  onStored?: () => void;
}

export function storeUnavailable(cause?: unknown): Refusal {
  const message = 'The call cannot be recorded just now, so it was not run. Try again shortly.';
  return new Refusal('store_unavailable', message, { cause, retryAfterSeconds: 5 });
}

/** A refusal stays as it is, and any other failure is the store's. */
export function fromStore<T>(work: Promise<T>): Promise<T> {
  return work.catch((cause: unknown) =>
    Promise.reject(cause instanceof Refusal ? cause : storeUnavailable(cause)),
  );
}

/**
 * Records how calls end: in the metrics at once, and in the store a moment later, in batches.
 * A command's record is safe meanwhile, since its start is stored and roomd holds its end.
 */
export class Recorder {
  readonly recent = new RecentCalls();
  readonly #backlog: Entry[] = [];
  #timer: NodeJS.Timeout | undefined;
  #failing = false;
  #refusals = { second: 0, byTenant: new Map<string | undefined, number>() };

  constructor(
    private readonly store: Store,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {}

  assertAvailable(): void {
    if (this.#backlog.length >= MAX_BACKLOG) throw storeUnavailable();
  }

  /** `label` stands for the tool in metrics, where its name may be the caller's invention. */
  call(
    facts: CallFacts,
    verdict: Verdict,
    durationMs: number,
    label = facts.tool,
    stored: Omit<Entry, 'record'> = {},
  ): void {
    const { status, code, message, exitCode } = verdict;
    const tool = label;
    this.metrics.calls.inc({ tenant: facts.tenant, tool, status });
    this.metrics.callDuration.observe({ tool }, durationMs / 1000);
    this.recent.add(facts.tenant, status === 'succeeded', durationMs);
    if (status === 'out_of_memory') this.metrics.memoryKills.inc({ tenant: facts.tenant });
    this.log.debug({ tenant: facts.tenant, room: facts.room, tool, status, code, durationMs }, 'call');
    const outcome = { status, code, message, exitCode, durationMs, operationId: stored.ending?.id };
    this.#add({ record: { at: Date.now(), event: 'call', ...facts, ...outcome }, ...stored });
  }

  connection(record: Omit<AuditRecord, 'at' | 'event'> & { tenant: string }): void {
    const { tenant, status, bytesSent = 0, bytesReceived = 0 } = record;
    this.metrics.connections.inc({ tenant, status });
    this.metrics.egressBytes.inc({ tenant, direction: 'sent' }, bytesSent);
    this.metrics.egressBytes.inc({ tenant, direction: 'received' }, bytesReceived);
    if (this.#backlog.length >= MAX_BACKLOG) this.metrics.auditDropped.inc();
    else this.#add({ record: { at: Date.now(), event: 'connection', ...record } });
  }

  /** What an operator did outside any room. */
  action(record: Omit<AuditRecord, 'at' | 'event' | 'status'>): void {
    this.#add({ record: { at: Date.now(), event: 'call', status: 'succeeded', ...record } });
  }

  authFailure(record: Omit<AuditRecord, 'at' | 'event' | 'status'> & { code: string }): void {
    this.metrics.authFailures.inc({ reason: record.code });
    this.#add({ record: { at: Date.now(), event: 'authentication', status: 'refused', ...record } });
  }

  /** Stores what is waiting. Where the store fails, it is tried again later. */
  readonly flush = shared(async (): Promise<void> => {
    clearTimeout(this.#timer);
    try {
      while (this.#backlog.length > 0) {
        const batch = this.#backlog.slice(0, BATCH);
        await this.store.record(
          batch.flatMap(({ ending }) => ending ?? []),
          batch.map(({ record }) => record),
        );
        for (const { onStored } of this.#backlog.splice(0, batch.length)) onStored?.();
        if (this.#backlog.length > 0) await nextTurn();
      }
      this.#failing = false;
      this.#timer = undefined;
    } catch (error) {
      if (!this.#failing)
        this.log.error({ cause: messageOf(error) }, 'the store takes no records: they wait in memory');
      this.#failing = true;
      this.#timer = setTimeout(() => void this.flush(), RETRY_MS);
    }
  });

  #mayStoreRefusal({ tenant, at }: AuditRecord): boolean {
    const second = Math.floor(at / 1000);
    if (second !== this.#refusals.second) this.#refusals = { second, byTenant: new Map() };
    const count = (this.#refusals.byTenant.get(tenant) ?? 0) + 1;
    this.#refusals.byTenant.set(tenant, count);
    return count <= MAX_REFUSALS_A_SECOND && this.#backlog.length < MAX_BACKLOG;
  }

  #add(entry: Entry): void {
    if (entry.record.status === 'refused' && !entry.ending && !this.#mayStoreRefusal(entry.record)) {
      return this.metrics.auditDropped.inc();
    }
    this.#backlog.push(entry);
    this.#timer ??= setTimeout(() => void this.flush(), GATHER_MS);
  }
}

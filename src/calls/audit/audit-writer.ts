import { Refusal } from '../../errors.ts';
import type { AuditRecord } from '../../store/table-stores/audit-store.ts';
import { isRejectedValueError } from '../../store/database.ts';
import type { Store } from '../../store/store.ts';
import type { Log } from '../../telemetry/log.ts';
import type { Metrics } from '../../telemetry/metrics.ts';
import { RecentCallStats } from '../../telemetry/recent-call-stats.ts';
import { type AuditEntry, AuditQueue } from './audit-queue.ts';
import type { AuditContext } from './audit-context.ts';
import type { Outcome } from '../result.ts';

/** When this many records are waiting for the store, calls are refused. Those refusals are counted but not stored. */
const MAX_BACKLOG = 5000;
/**
 * If the backlog is full but the store is working, other tenants have flooded it. A tenant that has fewer records
 * than this waiting is then still served.
 */
const TENANT_BACKLOG_ALLOWANCE = 100;
/**
 * Refusals are not rate limited, and anyone can fail to authenticate, so this limit keeps them from filling the
 * store.
 */
const MAX_REFUSALS_PER_SECOND = 100;
/** How long the gateway reports that it is not ready after a store failure caused a refusal. */
const UNREADY_MS = 5000;

export function storeUnavailable(cause?: unknown): Refusal {
  const message = 'The call cannot be recorded just now, so it was not run. Try again shortly.';
  return new Refusal('store_unavailable', message, { cause, retryAfterSeconds: 5 });
}

/**
 * Returns the result of a store operation, and turns any error other than a `Refusal` into a `store_unavailable` one.
 */
export function refuseOnStoreError<T>(work: Promise<T>): Promise<T> {
  return work.catch((cause: unknown) =>
    Promise.reject(cause instanceof Refusal ? cause : storeUnavailable(cause)),
  );
}

function buildCallRecord(
  auditContext: AuditContext,
  { status, code, message, exitCode }: Outcome,
  durationMs: number,
  operationId?: string,
): AuditRecord {
  return {
    at: Date.now(),
    event: 'call',
    ...auditContext,
    status,
    code,
    message,
    exitCode,
    durationMs,
    operationId,
  };
}

/**
 * Writes the audit log and the call metrics. Metrics are updated immediately, and records are stored a moment later,
 * in batches. A crash in between does not lose a command's record: its start is already stored, and roomd keeps its
 * result.
 */
export class AuditWriter {
  readonly recent = new RecentCallStats();
  readonly #queue: AuditQueue;
  #refusals = { second: 0, byTenant: new Map<string | undefined, number>() };
  #storeFailedAt = -Infinity;

  constructor(
    store: Store,
    private readonly metrics: Metrics,
    private readonly log: Log,
  ) {
    this.#queue = new AuditQueue(store, log, () => metrics.auditDropped.inc());
  }

  /** True if audit records cannot be written, or if a store failure has just caused a refusal. */
  get isStoreFailing(): boolean {
    return this.#queue.isFailing || performance.now() - this.#storeFailedAt < UNREADY_MS;
  }

  /**
   * Throws a `Refusal` if the backlog has no space for another of this tenant's records. A call that cannot be
   * audited must not run.
   */
  assertAvailable(tenant: string): void {
    if (this.#hasCapacity(tenant)) return;
    if (this.#queue.isFailing) throw storeUnavailable();
    const message =
      'The tenant’s calls and connections come faster than they can be recorded. Try again shortly.';
    throw new Refusal('rate_limited', message, { retryAfterSeconds: 1 });
  }

  /**
   * Updates `isStoreFailing` from the error that ended a call. A value that the store rejects does not count, because
   * one tenant could otherwise make every replica unready.
   */
  trackStoreError(error: unknown): void {
    if (error instanceof Refusal && error.code === 'store_unavailable' && !isRejectedValueError(error.cause))
      this.#storeFailedAt = performance.now();
  }

  /**
   * Records a call that ended without an operation: an action or a refusal. `metricLabel` replaces the tool's name in
   * metrics if the name may be the caller's own text.
   */
  recordCall(
    auditContext: AuditContext,
    outcome: Outcome,
    durationMs: number,
    metricLabel = auditContext.tool,
  ): void {
    this.#countCall(auditContext, outcome, durationMs, metricLabel);
    this.#add({ record: buildCallRecord(auditContext, outcome, durationMs) });
  }

  /**
   * Records the end of an operation. Its result and remaining output (`completion`) are stored in the same
   * transaction as its audit record. `onStored` is called after that.
   */
  recordOperationEnd(
    auditContext: AuditContext,
    outcome: Outcome,
    durationMs: number,
    { completion, onStored }: Required<Omit<AuditEntry, 'record'>>,
  ): void {
    this.#countCall(auditContext, outcome, durationMs, auditContext.tool);
    this.#add({
      record: buildCallRecord(auditContext, outcome, durationMs, completion.id),
      completion,
      onStored,
    });
  }

  recordConnection(record: Omit<AuditRecord, 'at' | 'event'> & { tenant: string }): void {
    const { tenant, status, bytesSent = 0, bytesReceived = 0 } = record;
    this.metrics.connections.inc({ tenant, status });
    this.metrics.egressBytes.inc({ tenant, direction: 'sent' }, bytesSent);
    this.metrics.egressBytes.inc({ tenant, direction: 'received' }, bytesReceived);
    if (!this.#hasCapacity(tenant)) this.metrics.auditDropped.inc();
    else this.#add({ record: { at: Date.now(), event: 'connection', ...record } });
  }

  /** Records something that an operator did outside any room. */
  recordAdminAction(record: Omit<AuditRecord, 'at' | 'event' | 'status'>): void {
    this.#add({ record: { at: Date.now(), event: 'call', status: 'succeeded', ...record } });
  }

  recordAuthFailure(record: Omit<AuditRecord, 'at' | 'event' | 'status'> & { code: string }): void {
    this.metrics.authFailures.inc({ reason: record.code });
    this.#add({ record: { at: Date.now(), event: 'authentication', status: 'refused', ...record } });
  }

  /** Stores all waiting records. If the store fails, it schedules a retry. */
  flush(): Promise<void> {
    return this.#queue.flush();
  }

  #countCall(
    { tenant, room }: AuditContext,
    { status, code }: Outcome,
    durationMs: number,
    tool: string,
  ): void {
    this.metrics.calls.inc({ tenant, tool, status });
    this.metrics.callDuration.observe({ tool }, durationMs / 1000);
    this.recent.add(tenant, status === 'succeeded', durationMs);
    if (status === 'out_of_memory') this.metrics.oomKills.inc({ tenant });
    this.log.debug({ tenant, room, tool, status, code, durationMs }, 'call');
  }

  #hasCapacity(tenant: string | undefined): boolean {
    const queue = this.#queue;
    return (
      queue.length < MAX_BACKLOG ||
      (!queue.isFailing && queue.countForTenant(tenant) < TENANT_BACKLOG_ALLOWANCE)
    );
  }

  #tryReserveRefusal({ tenant, at }: AuditRecord): boolean {
    const second = Math.floor(at / 1000);
    if (second !== this.#refusals.second) this.#refusals = { second, byTenant: new Map() };
    const count = (this.#refusals.byTenant.get(tenant) ?? 0) + 1;
    this.#refusals.byTenant.set(tenant, count);
    return count <= MAX_REFUSALS_PER_SECOND && this.#hasCapacity(tenant);
  }

  #add(entry: AuditEntry): void {
    if (entry.record.status === 'refused' && !entry.completion && !this.#tryReserveRefusal(entry.record)) {
      return this.metrics.auditDropped.inc();
    }
    this.#queue.add(entry);
  }
}

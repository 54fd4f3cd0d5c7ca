import { setImmediate as nextTurn } from 'node:timers/promises';
import { getErrorMessage } from '../../errors.ts';
import type { AuditRecord } from '../../store/table-stores/audit-store.ts';
import { isRejectedValueError } from '../../store/database.ts';
import type { OperationCompletion } from '../../store/table-stores/operation-store.ts';
import type { Store } from '../../store/store.ts';
import type { Log } from '../../telemetry/log.ts';
import { singleFlight } from '../../util/async.ts';

const FLUSH_DELAY_MS = 100;
const RETRY_MS = 1000;
/** Writing a batch blocks tool calls, so batches are small. */
const BATCH_SIZE = 16;
/** A write that takes longer than this counts as failing. */
const STALLED_MS = 3000;

/** An audit record that is waiting to be stored. */
export interface AuditEntry {
  record: AuditRecord;
  /** The result of the record's operation, which is stored in the same transaction. */
  completion?: OperationCompletion;
  onStored?: () => void;
}

const toAscii = (text: string | undefined) => text?.replace(/[^ -~]/g, '?');

/** Returns the entries to try, in order, in place of one that the store rejects. */
function buildFallbacks({ record, completion }: AuditEntry): AuditEntry[] {
  const { at, event, status, operationId } = record;
  const note = { code: 'record_rejected', message: 'The store rejected this record. The log says why.' };
  const [tenant, room, subject, tool] = [record.tenant, record.room, record.subject, record.tool].map(
    toAscii,
  );
  const summary = { at, event, status, operationId, tenant, room, subject, tool, ...note };
  const anonymous = { at, event: 'call', status: 'lost', ...note } as const;
  const withoutOutput = completion && {
    ...completion,
    result: toAscii(completion.result) ?? '',
    excerpt: null,
    chunks: [],
    outputBytes: 0,
  };
  return [
    { record: summary, completion },
    { record, completion: withoutOutput },
    { record: summary, completion: withoutOutput },
    { record: anonymous, completion: withoutOutput },
    { record },
    { record: anonymous },
  ];
}

/**
 * Buffers all tenants' audit records briefly, and stores them in order and in batches. While the store is down, they
 * wait in memory. A record that the store rejects for its content is replaced by a shorter one, so that it does not
 * block the others.
 */
export class AuditQueue {
  readonly #entries: AuditEntry[] = [];
  readonly #countByTenant = new Map<string | undefined, number>();
  #timer: NodeJS.Timeout | undefined;
  #hasFailed = false;
  #writingSince = Infinity;

  constructor(
    private readonly store: Pick<Store, 'record'>,
    private readonly log: Log,
    private readonly onRejected: () => void,
  ) {}

  get length(): number {
    return this.#entries.length;
  }

  /** True if the last write failed or the current one is hanging. */
  get isFailing(): boolean {
    return this.#hasFailed || performance.now() - this.#writingSince > STALLED_MS;
  }

  countForTenant(tenant: string | undefined): number {
    return this.#countByTenant.get(tenant) ?? 0;
  }

  add(entry: AuditEntry): void {
    const { tenant } = entry.record;
    this.#entries.push(entry);
    this.#countByTenant.set(tenant, this.countForTenant(tenant) + 1);
    this.#timer ??= setTimeout(() => void this.flush(), FLUSH_DELAY_MS);
  }

  /** Stores all waiting records. If the store fails, it schedules a retry. Never rejects. */
  readonly flush = singleFlight(async (): Promise<void> => {
    clearTimeout(this.#timer);
    try {
      while (this.#entries.length > 0) {
        const batch = this.#entries.slice(0, BATCH_SIZE);
        if (!(await this.#writeOrGetRejection(batch))) this.#remove(batch.length);
        else for (const entry of batch) await this.#writeAlone(entry).then(() => this.#remove(1));
        this.#hasFailed = false;
        if (this.#entries.length > 0) await nextTurn();
      }
      this.#timer = undefined;
    } catch (error) {
      if (!this.#hasFailed)
        this.log.error(
          { cause: getErrorMessage(error) },
          'cannot write audit records: they are buffered in memory',
        );
      this.#hasFailed = true;
      this.#timer = setTimeout(() => void this.flush(), RETRY_MS);
    }
  });

  /**
   * Throws if the store also rejects every fallback, because the fault then lies with the store and not with the
   * record.
   */
  async #writeAlone(entry: AuditEntry): Promise<void> {
    const rejection = await this.#writeOrGetRejection([entry]);
    if (!rejection) return;
    for (const fallback of buildFallbacks(entry)) {
      if (await this.#writeOrGetRejection([fallback])) continue;
      const { tenant, room, subject, tool, status, operationId } = entry.record;
      const logFields = { tenant, room, subject, tool, status, operationId, cause: rejection.message };
      this.log.error(logFields, 'the store rejected an audit record: a shorter one was stored instead');
      return this.onRejected();
    }
    throw rejection;
  }

  /** Returns the error if the store rejects a value, and throws any other error. */
  async #writeOrGetRejection(entries: AuditEntry[]): Promise<Error | undefined> {
    this.#writingSince = performance.now();
    try {
      await this.store.record(
        entries.flatMap(({ completion }) => completion ?? []),
        entries.map(({ record }) => record),
      );
      return undefined;
    } catch (error) {
      if (isRejectedValueError(error)) return error;
      throw error;
    } finally {
      this.#writingSince = Infinity;
    }
  }

  #remove(count: number): void {
    for (const { record, onStored } of this.#entries.splice(0, count)) {
      const remaining = this.countForTenant(record.tenant) - 1;
      if (remaining > 0) this.#countByTenant.set(record.tenant, remaining);
      else this.#countByTenant.delete(record.tenant);
      onStored?.();
    }
  }
}

import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf } from '../errors.ts';
import type { AuditRecord } from '../store/audit-records.ts';
import { isRejectedValue } from '../store/database.ts';
import type { Ending } from '../store/operation-records.ts';
import type { Store } from '../store/store.ts';
import type { Log } from '../telemetry/log.ts';
import { shared } from '../waiting.ts';

const GATHER_MS = 100;
const RETRY_MS = 1000;
/** Calls wait while a batch is written, so it is short. */
const BATCH = 16;
/** A write that takes longer than this counts as failing. */
const STALLED_MS = 3000;

export interface AuditEntry {
  record: AuditRecord;
  /** The end of the record's operation, which is stored with it. */
  ending?: Ending;
  onStored?: () => void;
}

const asAscii = (text: string | undefined) => text?.replace(/[^ -~]/g, '?');

/** What to store in place of an entry that the store rejects. They are tried in this order. */
function substitutesFor({ record, ending }: AuditEntry): AuditEntry[] {
  const { at, event, status, operationId } = record;
  const note = { code: 'record_rejected', message: 'The store rejected this record. The log says why.' };
  const [tenant, room, subject, tool] = [record.tenant, record.room, record.subject, record.tool].map(
    asAscii,
  );
  const outline = { at, event, status, operationId, tenant, room, subject, tool, ...note };
  const anonymous = { at, event: 'call', status: 'lost', ...note } as const;
  const withoutOutput = ending && {
    ...ending,
    result: asAscii(ending.result) ?? '',
    excerpt: null,
    chunks: [],
    outputBytes: 0,
  };
  return [
    { record: outline, ending },
    { record, ending: withoutOutput },
    { record: outline, ending: withoutOutput },
    { record: anonymous, ending: withoutOutput },
    { record },
    { record: anonymous },
  ];
}

/**
 * Holds all tenants' audit records for a moment, and stores them in order and in batches. While the store is
 * away they wait. One that the store rejects for its content is replaced, and so holds up no other.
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

  /** Whether the last write failed, or the present one hangs. */
  get isFailing(): boolean {
    return this.#hasFailed || performance.now() - this.#writingSince > STALLED_MS;
  }

  countOf(tenant: string | undefined): number {
    return this.#countByTenant.get(tenant) ?? 0;
  }

  add(entry: AuditEntry): void {
    const { tenant } = entry.record;
    this.#entries.push(entry);
    this.#countByTenant.set(tenant, this.countOf(tenant) + 1);
    this.#timer ??= setTimeout(() => void this.flush(), GATHER_MS);
  }

  /** Stores what is waiting. Where the store fails, it is tried again later. Never rejects. */
  readonly flush = shared(async (): Promise<void> => {
    clearTimeout(this.#timer);
    try {
      while (this.#entries.length > 0) {
        const batch = this.#entries.slice(0, BATCH);
        if (!(await this.#write(batch))) this.#remove(batch.length);
        else for (const entry of batch) await this.#writeAlone(entry).then(() => this.#remove(1));
        this.#hasFailed = false;
        if (this.#entries.length > 0) await nextTurn();
      }
      this.#timer = undefined;
    } catch (error) {
      if (!this.#hasFailed)
        this.log.error({ cause: messageOf(error) }, 'the store takes no records: they wait in memory');
      this.#hasFailed = true;
      this.#timer = setTimeout(() => void this.flush(), RETRY_MS);
    }
  });

  /** Throws where the store rejects every substitute too: the fault is then the store's and not the record's. */
  async #writeAlone(entry: AuditEntry): Promise<void> {
    const rejection = await this.#write([entry]);
    if (!rejection) return;
    for (const substitute of substitutesFor(entry)) {
      if (await this.#write([substitute])) continue;
      const { tenant, room, subject, tool, status, operationId } = entry.record;
      const facts = { tenant, room, subject, tool, status, operationId, cause: rejection.message };
      this.log.error(facts, 'the store rejected a record: a shorter one stands in its place');
      return this.onRejected();
    }
    throw rejection;
  }

  /** Resolves with the error where the store rejects a value, and throws any other. */
  async #write(entries: AuditEntry[]): Promise<Error | undefined> {
    this.#writingSince = performance.now();
    try {
      await this.store.record(
        entries.flatMap(({ ending }) => ending ?? []),
        entries.map(({ record }) => record),
      );
      return undefined;
    } catch (error) {
      if (isRejectedValue(error)) return error;
      throw error;
    } finally {
      this.#writingSince = Infinity;
    }
  }

  #remove(count: number): void {
    for (const { record, onStored } of this.#entries.splice(0, count)) {
      const left = this.countOf(record.tenant) - 1;
      if (left > 0) this.#countByTenant.set(record.tenant, left);
      else this.#countByTenant.delete(record.tenant);
      onStored?.();
    }
  }
}

import { sql } from 'kysely';
import { sanitizeText } from '../query-helpers.ts';
import { type Database, deleteInBatches, isPostgres, takeAdvisoryLock } from '../database.ts';
import { precompileQuery } from '../precompile-query.ts';
import type { Tables } from '../tables.ts';

/** One entry of the audit log: a tool call, a failed authentication or an outbound connection. */
export interface AuditRecord {
  /** When the call ended or the token was refused. */
  at: number;
  event: 'call' | 'authentication' | 'connection';
  status: string;
  tenant?: string;
  room?: string;
  subject?: string;
  role?: string;
  address?: string;
  tool?: string;
  arguments?: Record<string, unknown>;
  argv?: string[];
  /** If the command has several steps, the argv of each step after the first. */
  furtherArgv?: string[][];
  operationId?: string;
  exitCode?: number | null;
  code?: string;
  message?: string;
  durationMs?: number;
  /** This field and the following ones describe an outbound connection from a room. */
  host?: string;
  port?: number;
  route?: string;
  bytesSent?: number;
  bytesReceived?: number;
}

export type StoredAuditRecord = AuditRecord & { id: number };

/** Selects audit records. A record must match every field that is set. */
export interface AuditFilter {
  tenant?: string;
  room?: string;
  subject?: string;
  tool?: string;
  status?: string;
  /** Matches records at or after this time. */
  since?: number;
  /** Matches records whose id is lower than this. */
  before?: number;
  tenants?: string[];
  /** Matches records that contain this text in their room, subject, tool or details, ignoring case. */
  text?: string;
}

const PAGE_SIZE = 1000;
const FILTER_COLUMNS = ['tenant', 'room', 'subject', 'tool', 'status'] as const;

/** Reads and expires the audit log. `Store.record` writes it. */
export class AuditStore {
  constructor(private readonly db: Database) {}

  /**
   * Returns one page of matching records. The page starts after the id `after` or, if `last` is set, that many records
   * before the end. To get the next page, pass the returned `after` back in.
   */
  async readPage(filter: AuditFilter, { after = 0, last }: { after?: number; last?: number }) {
    const until = await this.getLastId();
    const records = await this.listRange(
      filter,
      last === undefined ? after : await this.findIdBeforeLast(filter, last),
      until,
      PAGE_SIZE,
    );
    const lastIdOfFullPage = records[PAGE_SIZE - 1]?.id;
    return {
      records: records.map((record) => ({ ...record, at: new Date(record.at).toISOString() })),
      after: lastIdOfFullPage ?? until,
      more: lastIdOfFullPage !== undefined,
    };
  }

  /** Returns the id of the newest record, or 0 if the log is empty. */
  async getLastId(): Promise<number> {
    const row = await this.db
      .selectFrom('audit')
      .select('id')
      .orderBy('id', 'desc')
      .limit(1)
      .executeTakeFirst();
    return row?.id ?? 0;
  }

  /** Returns the id that precedes the last `count` matching records, or 0 if there are no more than `count`. */
  async findIdBeforeLast(filter: AuditFilter, count: number): Promise<number> {
    const query = this.#buildFilterQuery(filter).select('id').orderBy('id', 'desc').limit(1).offset(count);
    return (await query.executeTakeFirst())?.id ?? 0;
  }

  /** Returns the matching records whose ids are above `after` and at most `until`, oldest first. */
  async listRange(
    filter: AuditFilter,
    after: number,
    until: number,
    limit: number,
  ): Promise<StoredAuditRecord[]> {
    const query = this.#buildFilterQuery(filter).selectAll().where('id', '>', after).where('id', '<=', until);
    return (await query.orderBy('id').limit(limit).execute()).map(({ detail, ...columns }) => {
      const nonNullColumns = Object.entries(columns).filter(([, value]) => value !== null);
      // The cast is safe, because this reverses how `insertAuditRecords` split the record into columns.
      return { ...Object.fromEntries(nonNullColumns), ...JSON.parse(detail) } as StoredAuditRecord;
    });
  }

  expire(before: number): Promise<void> {
    return deleteInBatches(this.db, async (db) => {
      const expired = db.selectFrom('audit').select('id').where('at', '<', before).limit(1000);
      return Number(
        (await db.deleteFrom('audit').where('id', 'in', expired).executeTakeFirst()).numDeletedRows,
      );
    });
  }

  #buildFilterQuery(filter: AuditFilter) {
    let query = this.db.selectFrom('audit');
    for (const column of FILTER_COLUMNS) {
      const value = filter[column];
      if (value !== undefined) query = query.where(column, '=', value);
    }
    if (filter.tenants) query = query.where('tenant', 'in', filter.tenants);
    if (filter.before !== undefined) query = query.where('id', '<', filter.before);
    if (filter.text) {
      // The `detail` column is JSON, so escape the text for JSON first, and then for LIKE.
      const pattern = `%${JSON.stringify(filter.text).slice(1, -1).replace(/[%_!]/g, '!$&')}%`;
      const searchedText = sql`coalesce(room, '') || ' ' || coalesce(subject, '') || ' ' || coalesce(tool, '') || ' ' || detail`;
      query = query.where(sql<boolean>`lower(${searchedText}) like lower(${pattern}) escape '!'`);
    }
    return filter.since === undefined ? query : query.where('at', '>=', filter.since);
  }
}

const toNullableColumn = (text: string | undefined) => (text === undefined ? null : sanitizeText(text));

const insertAuditRow = precompileQuery<Omit<Tables['audit'], 'id'>>(
  (db, { at, status, tenant, room, subject, tool, detail }) =>
    db.insertInto('audit').values({ at, status, tenant, room, subject, tool, detail }),
);

export async function insertAuditRecords(db: Database, records: AuditRecord[]): Promise<void> {
  const rows = records.map(({ at, status, tenant, room, subject, tool, ...detail }) => ({
    at,
    status,
    tenant: toNullableColumn(tenant),
    room: toNullableColumn(room),
    subject: toNullableColumn(subject),
    tool: toNullableColumn(tool),
    detail: JSON.stringify(detail),
  }));
  if (isPostgres(db) && rows.length > 0) {
    // The lock makes records commit in id order. Otherwise a reader that follows the log by id would skip some.
    await takeAdvisoryLock(db, 'audit');
    await db.insertInto('audit').values(rows).execute();
  } else for (const row of rows) await insertAuditRow(db, row);
}

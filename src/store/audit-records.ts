import { sql } from 'kysely';
import { asColumn } from './bounds.ts';
import { type Database, inBatches, isPostgres, takeTurns } from './database.ts';
import { prepared } from './prepared.ts';
import type { Tables } from './tables.ts';

export interface AuditRecord {
  /** When the call ended, or the token was turned away. */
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
  /** Where the command has several steps, the argv of those after the first. */
  furtherArgv?: string[][];
  operationId?: string;
  exitCode?: number | null;
  code?: string;
  message?: string;
  durationMs?: number;
  /** Of a connection out of a room. */
  host?: string;
  port?: number;
  route?: string;
  bytesSent?: number;
  bytesReceived?: number;
}

export type StoredAuditRecord = AuditRecord & { id: number };

export interface AuditFilter {
  tenant?: string;
  room?: string;
  subject?: string;
  tool?: string;
  status?: string;
  since?: number;
  /** An id. */
  before?: number;
  tenants?: string[];
  /** Anywhere in the record, in any case. */
  text?: string;
}

const PAGE = 1000;
const FILTERS = ['tenant', 'room', 'subject', 'tool', 'status'] as const;

export class AuditRecords {
  constructor(private readonly db: Database) {}

  /** The next page for a reader, after an id or of the `last` so many. It goes on with the `after` that it is given. */
  async read(filter: AuditFilter, { after = 0, last }: { after?: number; last?: number }) {
    const until = await this.lastId();
    const records = await this.page(
      filter,
      last === undefined ? after : await this.idBeforeLast(filter, last),
      until,
      PAGE,
    );
    const next = records[PAGE - 1]?.id;
    return {
      records: records.map((record) => ({ ...record, at: new Date(record.at).toISOString() })),
      after: next ?? until,
      more: next !== undefined,
    };
  }

  async lastId(): Promise<number> {
    const row = await this.db
      .selectFrom('audit')
      .select('id')
      .orderBy('id', 'desc')
      .limit(1)
      .executeTakeFirst();
    return row?.id ?? 0;
  }

  /** The id after which the last `count` matching records come. */
  async idBeforeLast(filter: AuditFilter, count: number): Promise<number> {
    const query = this.#matching(filter).select('id').orderBy('id', 'desc').limit(1).offset(count);
    return (await query.executeTakeFirst())?.id ?? 0;
  }

  /** Matching records with ids above `after` and up to `until`, oldest first. */
  async page(filter: AuditFilter, after: number, until: number, limit: number): Promise<StoredAuditRecord[]> {
    const query = this.#matching(filter).selectAll().where('id', '>', after).where('id', '<=', until);
    return (await query.orderBy('id').limit(limit).execute()).map(({ detail, ...columns }) => {
      const present = Object.entries(columns).filter(([, value]) => value !== null);
      // The cast is safe: `addAuditRecords` took the record apart like this.
      return { ...Object.fromEntries(present), ...JSON.parse(detail) } as StoredAuditRecord;
    });
  }

  expire(before: number): Promise<void> {
    return inBatches(this.db, async (db) => {
      const old = db.selectFrom('audit').select('id').where('at', '<', before).limit(1000);
      return Number((await db.deleteFrom('audit').where('id', 'in', old).executeTakeFirst()).numDeletedRows);
    });
  }

  #matching(filter: AuditFilter) {
    let query = this.db.selectFrom('audit');
    for (const column of FILTERS) {
      const wanted = filter[column];
      if (wanted !== undefined) query = query.where(column, '=', wanted);
    }
    if (filter.tenants) query = query.where('tenant', 'in', filter.tenants);
    if (filter.before !== undefined) query = query.where('id', '<', filter.before);
    if (filter.text) {
      // The details are JSON.
      const pattern = `%${JSON.stringify(filter.text).slice(1, -1).replace(/[%_!]/g, '!$&')}%`;
      const whole = sql`coalesce(room, '') || ' ' || coalesce(subject, '') || ' ' || coalesce(tool, '') || ' ' || detail`;
      query = query.where(sql<boolean>`lower(${whole}) like lower(${pattern}) escape '!'`);
    }
    return filter.since === undefined ? query : query.where('at', '>=', filter.since);
  }
}

const orNull = (text: string | undefined) => (text === undefined ? null : asColumn(text));

const addRow = prepared<Omit<Tables['audit'], 'id'>>(
  (db, { at, status, tenant, room, subject, tool, detail }) =>
    db.insertInto('audit').values({ at, status, tenant, room, subject, tool, detail }),
);

export async function addAuditRecords(db: Database, records: AuditRecord[]): Promise<void> {
  const rows = records.map(({ at, status, tenant, room, subject, tool, ...detail }) => ({
    at,
    status,
    tenant: orNull(tenant),
    room: orNull(room),
    subject: orNull(subject),
    tool: orNull(tool),
    detail: JSON.stringify(detail),
  }));
  if (isPostgres(db) && rows.length > 0) {
    // Records appear in the order of their ids, or whoever follows the log would pass some by.
    await takeTurns(db, 'audit');
    await db.insertInto('audit').values(rows).execute();
  } else for (const row of rows) await addRow(db, row);
}

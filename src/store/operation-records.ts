import { sql } from 'kysely';
import { type Database, inBatches, writeOne } from './database.ts';
import { prepared } from './prepared.ts';
import type { RoomKey } from './room-records.ts';

export interface OperationRecord {
  id: string;
  tenant: string;
  room: string;
  tool: string;
  startedAt: number;
  call: string;
  result: string | null;
  excerpt: string | null;
  endedAt: number | null;
}

export interface Chunk {
  stream: string;
  start: number;
  bytes: Buffer;
}

export interface Ending {
  id: string;
  endedAt: number;
  result: string;
  excerpt: string | null;
  /** The output that is not stored yet, and the size of all that is stored with it. */
  chunks: Chunk[];
  outputBytes: number;
}

const COLUMNS = [
  'id',
  'tenant',
  'room',
  'tool',
  'started_at as startedAt',
  'call',
  'result',
  'excerpt',
  'ended_at as endedAt',
] as const;
const BATCH = 100;

type Start = Omit<OperationRecord, 'result' | 'excerpt' | 'endedAt'>;

const addOperation = prepared<Start>((db, { id, tenant, room, tool, call, startedAt }) =>
  db
    .insertInto('operations')
    .values({ id, tenant, room, tool, call, started_at: startedAt, output_bytes: 0 }),
);

const addChunk = prepared<Chunk & { id: string }>((db, { id, stream, start, bytes }) =>
  db
    .insertInto('output_chunks')
    .values({ operation: id, stream, start, bytes })
    .onConflict((conflict) => conflict.doNothing()),
);

const endOperation = prepared<Ending>((db, { id, result, excerpt, endedAt, outputBytes }) =>
  db
    .updateTable('operations')
    .set({ result, excerpt, ended_at: endedAt, output_bytes: outputBytes })
    .where('id', '=', id)
    .where('ended_at', 'is', null),
);

export class OperationRecords {
  constructor(private readonly db: Database) {}

  async start(operation: Start): Promise<void> {
    await writeOne(this.db, (db) => addOperation(db, operation));
  }

  async amend(id: string, call: string): Promise<void> {
    await writeOne(this.db, (db) =>
      db.updateTable('operations').set({ call }).where('id', '=', id).execute(),
    );
  }

  addOutput(id: string, chunk: Chunk): Promise<void> {
    return writeOne(this.db, async (db) => void (await addChunk(db, { id, ...chunk })));
  }

  find(id: string): Promise<OperationRecord | undefined> {
    return this.db.selectFrom('operations').select(COLUMNS).where('id', '=', id).executeTakeFirst();
  }

  unfinished(room?: RoomKey): Promise<OperationRecord[]> {
    const query = this.db.selectFrom('operations').select(COLUMNS).where('ended_at', 'is', null);
    return (room ? query.where((row) => row.and({ tenant: room.tenant, room: room.name })) : query).execute();
  }

  /** The room's latest operations of some tools, newest first. */
  latest(
    tenant: string,
    room: string,
    tools: string[] | undefined,
    limit: number,
  ): Promise<OperationRecord[]> {
    return this.db
      .selectFrom('operations')
      .select(COLUMNS)
      .where('tenant', '=', tenant)
      .where('room', '=', room)
      .$if(tools !== undefined, (query) => query.where('tool', 'in', tools ?? []))
      .orderBy('started_at', 'desc')
      .limit(limit)
      .execute();
  }

  /** The chunk that holds the byte at `offset`, or else the first after it. */
  async chunkAt(id: string, stream: string, offset: number): Promise<Chunk | undefined> {
    const row = await this.db
      .selectFrom('output_chunks')
      .select(['start', 'bytes'])
      .where('operation', '=', id)
      .where('stream', '=', stream)
      .where(sql`start + length(bytes)`, '>', offset)
      .orderBy('start')
      .limit(1)
      .executeTakeFirst();
    return row && { stream, start: row.start, bytes: Buffer.from(row.bytes) };
  }

  expire(endedBefore: number): Promise<void> {
    return inBatches(this.db, async (db) => {
      const old = db
        .selectFrom('operations')
        .select(['id', 'output_bytes'])
        .where('ended_at', '<', endedBefore);
      const ids = someOf(await old.limit(BATCH).execute());
      if (ids.length === 0) return 0;
      await db.deleteFrom('output_chunks').where('operation', 'in', ids).execute();
      await db.deleteFrom('operations').where('id', 'in', ids).execute();
      return ids.length;
    });
  }

  /** Drops the oldest stored output of each tenant that has more than `limit` bytes of it. Their statuses stay. */
  async trimOutput(limit: number): Promise<void> {
    const withOutput = (db: Database) => db.selectFrom('operations').where('output_bytes', '>', sql.lit(0));
    const totals = await withOutput(this.db)
      .select(({ fn }) => ['tenant', fn.sum<number>('output_bytes').as('bytes')])
      .groupBy('tenant')
      .execute();
    for (const { tenant, bytes } of totals.filter((total) => total.bytes > limit)) {
      let excess = bytes - limit;
      await inBatches(this.db, async (db) => {
        if (excess <= 0) return 0;
        const oldest = withOutput(db)
          .select(['id', 'output_bytes'])
          .where('tenant', '=', tenant)
          .orderBy('ended_at');
        const rows = await oldest.limit(BATCH).execute();
        const ids = someOf(rows, excess);
        if (ids.length === 0) return 0;
        await db.deleteFrom('output_chunks').where('operation', 'in', ids).execute();
        await db
          .updateTable('operations')
          .set({ output_bytes: 0, excerpt: null })
          .where('id', 'in', ids)
          .execute();
        // Last, since a deadlock above repeats the batch.
        for (const row of rows.slice(0, ids.length)) excess -= row.output_bytes;
        return ids.length;
      });
    }
  }
}

/** The first ids, until their output comes to `enough` bytes, or to as much as one short transaction should free. */
function someOf(rows: { id: string; output_bytes: number }[], enough = Infinity): string[] {
  let left = Math.min(enough, 16 * 1024 * 1024);
  const last = rows.findIndex((row) => (left -= row.output_bytes) <= 0);
  return rows.slice(0, last < 0 ? undefined : last + 1).map(({ id }) => id);
}

/** Gives the ids of those that had ended already, as when a replica records what its successor has. */
export async function endOperations(db: Database, endings: Ending[]): Promise<Set<string>> {
  const repeated = new Set<string>();
  for (const ending of endings) {
    if (!(await endOperation(db, ending)).numAffectedRows) repeated.add(ending.id);
    else for (const chunk of ending.chunks) await addChunk(db, { id: ending.id, ...chunk });
  }
  return repeated;
}

import { sql } from 'kysely';
import { type Database, deleteInBatches, writeStatement } from '../database.ts';
import { precompileQuery } from '../precompile-query.ts';
import type { RoomKey } from './room-store.ts';

/** A stored operation. The `operations` entry of `Tables` describes its fields. */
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

/** A stored part of an operation's stdout or stderr. */
export interface StoredChunk {
  stream: string;
  /** The offset of the chunk's first byte in its stream. */
  start: number;
  bytes: Buffer;
}

/** The data that is stored when an operation ends. */
export interface OperationCompletion {
  id: string;
  endedAt: number;
  result: string;
  excerpt: string | null;
  /** The output that has not been stored yet. */
  chunks: StoredChunk[];
  /** The total size of the operation's stored output, including `chunks` and `excerpt`. */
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
const BATCH_SIZE = 100;

type NewOperation = Omit<OperationRecord, 'result' | 'excerpt' | 'endedAt'>;

const insertOperation = precompileQuery<NewOperation>((db, { id, tenant, room, tool, call, startedAt }) =>
  db
    .insertInto('operations')
    .values({ id, tenant, room, tool, call, started_at: startedAt, output_bytes: 0 }),
);

const insertChunk = precompileQuery<StoredChunk & { id: string }>((db, { id, stream, start, bytes }) =>
  db
    .insertInto('output_chunks')
    .values({ operation: id, stream, start, bytes })
    .onConflict((conflict) => conflict.doNothing()),
);

const completeOperation = precompileQuery<OperationCompletion>(
  (db, { id, result, excerpt, endedAt, outputBytes }) =>
    db
      .updateTable('operations')
      .set({ result, excerpt, ended_at: endedAt, output_bytes: outputBytes })
      .where('id', '=', id)
      .where('ended_at', 'is', null),
);

/** Stores operations and their output. `Store.record` stores an operation's completion. */
export class OperationStore {
  constructor(private readonly db: Database) {}

  async start(operation: NewOperation): Promise<void> {
    await writeStatement(this.db, (db) => insertOperation(db, operation));
  }

  async updateCall(id: string, call: string): Promise<void> {
    await writeStatement(this.db, (db) =>
      db.updateTable('operations').set({ call }).where('id', '=', id).execute(),
    );
  }

  /** Stores a chunk of output. It does nothing if a chunk with the same stream and offset is already stored. */
  async addOutput(id: string, chunk: StoredChunk): Promise<void> {
    await writeStatement(this.db, (db) => insertChunk(db, { id, ...chunk }));
  }

  find(id: string): Promise<OperationRecord | undefined> {
    return this.db.selectFrom('operations').select(COLUMNS).where('id', '=', id).executeTakeFirst();
  }

  listUnfinished(room?: RoomKey): Promise<OperationRecord[]> {
    const query = this.db.selectFrom('operations').select(COLUMNS).where('ended_at', 'is', null);
    return (room ? query.where((row) => row.and({ tenant: room.tenant, room: room.name })) : query).execute();
  }

  /** Returns the room's latest operations, newest first. If `tools` is given, only those tools are included. */
  listLatest(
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

  /** Returns the chunk that contains the byte at `offset` or, if that byte is not stored, the next chunk after it. */
  async findChunk(id: string, stream: string, offset: number): Promise<StoredChunk | undefined> {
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
    return deleteInBatches(this.db, async (db) => {
      const expired = db
        .selectFrom('operations')
        .select(['id', 'output_bytes'])
        .where('ended_at', '<', endedBefore);
      const ids = selectBatchIds(await expired.limit(BATCH_SIZE).execute());
      if (ids.length === 0) return 0;
      await db.deleteFrom('output_chunks').where('operation', 'in', ids).execute();
      await db.deleteFrom('operations').where('id', 'in', ids).execute();
      return ids.length;
    });
  }

  /** Deletes the oldest output of each tenant that stores more than `maxBytes` of it. The operations' statuses stay. */
  async trimOutput(maxBytes: number): Promise<void> {
    const selectWithOutput = (db: Database) =>
      db.selectFrom('operations').where('output_bytes', '>', sql.lit(0));
    const totals = await selectWithOutput(this.db)
      .select(({ fn }) => ['tenant', fn.sum<number>('output_bytes').as('bytes')])
      .groupBy('tenant')
      .execute();
    for (const { tenant, bytes } of totals.filter((total) => total.bytes > maxBytes)) {
      let excess = bytes - maxBytes;
      await deleteInBatches(this.db, async (db) => {
        if (excess <= 0) return 0;
        const oldest = selectWithOutput(db)
          .select(['id', 'output_bytes'])
          .where('tenant', '=', tenant)
          .orderBy('ended_at');
        const rows = await oldest.limit(BATCH_SIZE).execute();
        const ids = selectBatchIds(rows, excess);
        if (ids.length === 0) return 0;
        await db.deleteFrom('output_chunks').where('operation', 'in', ids).execute();
        await db
          .updateTable('operations')
          .set({ output_bytes: 0, excerpt: null })
          .where('id', 'in', ids)
          .execute();
        // Update `excess` last, because a deadlock in the statements above makes the batch run again.
        for (const row of rows.slice(0, ids.length)) excess -= row.output_bytes;
        return ids.length;
      });
    }
  }
}

/**
 * Returns the ids of the first rows whose output adds up to `targetBytes`. It also stops at 16 MiB, so that the
 * transaction that deletes the output stays short.
 */
function selectBatchIds(rows: { id: string; output_bytes: number }[], targetBytes = Infinity): string[] {
  let remainingBytes = Math.min(targetBytes, 16 * 1024 * 1024);
  const lastIndex = rows.findIndex((row) => (remainingBytes -= row.output_bytes) <= 0);
  return rows.slice(0, lastIndex < 0 ? undefined : lastIndex + 1).map(({ id }) => id);
}

/**
 * Stores the completions, and returns the ids of the operations that had already ended. That happens when a replica
 * records an operation that the room's next owner has already recorded.
 */
export async function completeOperations(
  db: Database,
  completions: OperationCompletion[],
): Promise<Set<string>> {
  const alreadyEnded = new Set<string>();
  for (const completion of completions) {
    if (!(await completeOperation(db, completion)).numAffectedRows) alreadyEnded.add(completion.id);
    else for (const chunk of completion.chunks) await insertChunk(db, { id: completion.id, ...chunk });
  }
  return alreadyEnded;
}

import { Refusal } from '../errors.ts';
import { countOf, tooMany } from './bounds.ts';
import { type Database, inBatches, takeTurns, write } from './database.ts';
import type { RoomKey } from './room-records.ts';

export const CHANNEL_LIMITS = { bytes: 32 * 1024, kept: 5000, aMinute: 1200, retainMs: 30 * 86_400_000 };

/** The content of a channel message, as its author posts it. */
export interface Post {
  author: string;
  role: string;
  type: string;
  to?: string;
  text: string;
  /** `state` and `progress` are set only if `type` is `status`. */
  state?: string;
  progress?: number;
}

/** A stored post, with its sequence number in the channel and its time in ISO 8601 format. */
export type Message = Post & { id: number; at: string };

const messageOf = ({ seq, at, body }: { seq: number; at: number; body: string }): Message =>
  // The cast is safe, because `appendMessage` wrote the body.
  ({ id: seq, at: new Date(at).toISOString(), ...(JSON.parse(body) as Post) });

/**
 * Adds a message to the room's channel, and deletes the oldest messages beyond the limit. The channel's row stays
 * locked until the commit, so messages become visible in id order.
 */
export async function append(
  transaction: Database,
  { tenant, name: room }: RoomKey,
  post: Post,
): Promise<Message> {
  const [at, body] = [Date.now(), JSON.stringify(post)];
  const status =
    post.type === 'status' ? { status: JSON.stringify({ ...post, at: new Date(at).toISOString() }) } : {};
  const { last: seq } = await transaction
    .insertInto('channels')
    .values({ tenant, room, last: 1, at, ...status })
    .onConflict((conflict) =>
      conflict
        .columns(['tenant', 'room'])
        .doUpdateSet((row) => ({ last: row('channels.last', '+', 1), at, ...status })),
    )
    .returning('last')
    .executeTakeFirstOrThrow();
  await transaction.insertInto('messages').values({ tenant, room, seq, at, body }).execute();
  await transaction
    .deleteFrom('messages')
    .where((row) => row.and({ tenant, room }))
    .where('seq', '<=', seq - CHANNEL_LIMITS.kept)
    .execute();
  return messageOf({ seq, at, body });
}

/** Stores the messages of each room's channel, and the latest status that was posted to it. */
export class ChannelRecords {
  constructor(private readonly db: Database) {}

  /**
   * Adds a message and returns it. Throws a `Refusal` if the tenant posts too often, or if more than `maxChannels` of
   * its rooms would have messages.
   */
  post(room: RoomKey, post: Post, channels: number): Promise<Message> {
    return write(this.db, async (db) => {
      await takeTurns(db, `channels ${room.tenant}`);
      const recent = db
        .selectFrom('messages')
        .where('tenant', '=', room.tenant)
        .where('at', '>', Date.now() - 60_000);
      if ((await countOf(recent)) >= CHANNEL_LIMITS.aMinute)
        throw tooMany('messages per tenant', CHANNEL_LIMITS.aMinute);
      const message = await append(db, room, post);
      const inUse = db
        .selectFrom('channels')
        .where('tenant', '=', room.tenant)
        .where((row) =>
          row.exists(
            row
              .selectFrom('messages')
              .select('seq')
              .whereRef('messages.tenant', '=', 'channels.tenant')
              .whereRef('messages.room', '=', 'channels.room'),
          ),
        );
      const earlier = await db
        .selectFrom('messages')
        .select('seq')
        .where((row) => row.and({ tenant: room.tenant, room: room.name, seq: message.id - 1 }))
        .executeTakeFirst();
      if (!earlier && (await countOf(inUse)) > channels)
        throw new Refusal(
          'quota_exceeded',
          `The tenant already has ${channels} channels. It can have only as many channels as workspaces.`,
        );
      return message;
    });
  }

  /** Returns the channel's current status, and as `last` the id of its latest message, even if that was deleted. */
  async head({ tenant, name: room }: RoomKey): Promise<{ last: number; status?: Omit<Message, 'id'> }> {
    const row = await this.db
      .selectFrom('channels')
      .select(['last', 'status'])
      .where((each) => each.and({ tenant, room }))
      .executeTakeFirst();
    // The cast is safe, because `appendMessage` wrote the status.
    return { last: row?.last ?? 0, status: row?.status ? (JSON.parse(row.status) as Message) : undefined };
  }

  /** Returns the messages whose ids are above `cursor`, oldest first. */
  async after({ tenant, name: room }: RoomKey, cursor: number, limit: number): Promise<Message[]> {
    const query = this.db
      .selectFrom('messages')
      .selectAll()
      .where((row) => row.and({ tenant, room }));
    return (await query.where('seq', '>', cursor).orderBy('seq').limit(limit).execute()).map(messageOf);
  }

  /** Deletes the messages and the unused channels that are older than the retention period. */
  async expire(): Promise<void> {
    const before = Date.now() - CHANNEL_LIMITS.retainMs;
    await inBatches(this.db, async (db) => {
      const old = db.selectFrom('messages').select('at').where('at', '<', before).limit(1000);
      return Number(
        (await db.deleteFrom('messages').where('at', 'in', old).executeTakeFirst()).numDeletedRows,
      );
    });
    await write(this.db, (db) => db.deleteFrom('channels').where('at', '<', before).execute());
  }
}

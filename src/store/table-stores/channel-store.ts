import { Refusal } from '../../errors.ts';
import { countRows, rateLimitRefusal } from '../query-helpers.ts';
import { type Database, deleteInBatches, takeAdvisoryLock, writeTransaction } from '../database.ts';
import type { RoomKey } from './room-store.ts';

export const CHANNEL_LIMITS = {
  maxMessageBytes: 32 * 1024,
  maxMessages: 5000,
  maxPerMinute: 1200,
  retainMs: 30 * 86_400_000,
};

/** The content of a channel message, as its author posts it. */
export interface ChannelPost {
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
export type ChannelMessage = ChannelPost & { id: number; at: string };

const rowToMessage = ({ seq, at, body }: { seq: number; at: number; body: string }): ChannelMessage =>
  // The cast is safe, because `appendMessage` wrote the body.
  ({ id: seq, at: new Date(at).toISOString(), ...(JSON.parse(body) as ChannelPost) });

/**
 * Adds a message to the room's channel, and deletes the oldest messages beyond the limit. The channel's row stays
 * locked until the commit, so messages become visible in id order.
 */
export async function appendMessage(
  transaction: Database,
  { tenant, name: room }: RoomKey,
  post: ChannelPost,
): Promise<ChannelMessage> {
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
    .where('seq', '<=', seq - CHANNEL_LIMITS.maxMessages)
    .execute();
  return rowToMessage({ seq, at, body });
}

/** Stores the messages of each room's channel, and the latest status that was posted to it. */
export class ChannelStore {
  constructor(private readonly db: Database) {}

  /**
   * Adds a message and returns it. Throws a `Refusal` if the tenant posts too often, or if more than `maxChannels` of
   * its rooms would have messages.
   */
  post(room: RoomKey, post: ChannelPost, maxChannels: number): Promise<ChannelMessage> {
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `channels ${room.tenant}`);
      const recentMessages = db
        .selectFrom('messages')
        .where('tenant', '=', room.tenant)
        .where('at', '>', Date.now() - 60_000);
      if ((await countRows(recentMessages)) >= CHANNEL_LIMITS.maxPerMinute)
        throw rateLimitRefusal('messages per tenant', CHANNEL_LIMITS.maxPerMinute);
      const message = await appendMessage(db, room, post);
      const channelsInUse = db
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
      const previousMessage = await db
        .selectFrom('messages')
        .select('seq')
        .where((row) => row.and({ tenant: room.tenant, room: room.name, seq: message.id - 1 }))
        .executeTakeFirst();
      if (!previousMessage && (await countRows(channelsInUse)) > maxChannels)
        throw new Refusal(
          'quota_exceeded',
          `The tenant already has ${maxChannels} channels. It can have only as many channels as workspaces.`,
        );
      return message;
    });
  }

  /** Returns the channel's current status, and as `last` the id of its latest message, even if that was deleted. */
  async readHead({
    tenant,
    name: room,
  }: RoomKey): Promise<{ last: number; status?: Omit<ChannelMessage, 'id'> }> {
    const row = await this.db
      .selectFrom('channels')
      .select(['last', 'status'])
      .where((row) => row.and({ tenant, room }))
      .executeTakeFirst();
    // The cast is safe, because `appendMessage` wrote the status.
    return {
      last: row?.last ?? 0,
      status: row?.status ? (JSON.parse(row.status) as ChannelMessage) : undefined,
    };
  }

  /** Returns the messages whose ids are above `cursor`, oldest first. */
  async listAfter({ tenant, name: room }: RoomKey, cursor: number, limit: number): Promise<ChannelMessage[]> {
    const query = this.db
      .selectFrom('messages')
      .selectAll()
      .where((row) => row.and({ tenant, room }));
    return (await query.where('seq', '>', cursor).orderBy('seq').limit(limit).execute()).map(rowToMessage);
  }

  /** Deletes the messages and the unused channels that are older than the retention period. */
  async expire(): Promise<void> {
    const before = Date.now() - CHANNEL_LIMITS.retainMs;
    await deleteInBatches(this.db, async (db) => {
      const expired = db.selectFrom('messages').select('at').where('at', '<', before).limit(1000);
      return Number(
        (await db.deleteFrom('messages').where('at', 'in', expired).executeTakeFirst()).numDeletedRows,
      );
    });
    await writeTransaction(this.db, (db) => db.deleteFrom('channels').where('at', '<', before).execute());
  }
}

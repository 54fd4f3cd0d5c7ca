import { z } from 'zod';
import { roomOf } from '../../calls/caller.ts';
import type { Notices } from '../../calls/notices.ts';
import { fromStore } from '../../calls/recorder.ts';
import { redactPost } from '../../calls/redaction.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { NAME } from '../../policy/names.ts';
import type { RoomActivity } from '../../rooms/activity.ts';
import { CHANNEL_LIMITS, type ChannelRecords, type Message, type Post } from '../../store/channel-records.ts';
import { deferred, settlesWithin } from '../../waiting.ts';
import { ADDS, builtIn, READS, succeeded, textUpTo } from '../built-in.ts';

/** A waiting reader also polls the store, because an event from another replica can be lost. */
const LOOK_AGAIN_MS = 2000;
const PAGE_CHARACTERS = 256 * 1024;

/** Formats a message for a model. The text is indented, so that it cannot imitate the heading of another message. */
function shown({ id, at, author, role, type, to, text, state, progress }: Message): string {
  const how = [type, state, progress !== undefined && `${progress}%`, to && `to ${JSON.stringify(to)}`]
    .filter(Boolean)
    .join(', ');
  return `#${id} ${at} ${JSON.stringify(author)} as ${role} (${how})\n${text.replace(/^/gm, '  ')}`;
}

export function channelTools(records: ChannelRecords, notices: Notices, activity: RoomActivity) {
  const publish = async (post: Omit<Post, 'author' | 'role'>, { caller, redactor }: ActionContext) => {
    const signed = redactPost({ ...post, author: caller.subject, role: caller.role.name }, redactor);
    const { id } = await fromStore(records.post(roomOf(caller), signed, caller.policy.limits.workspaces));
    notices.publish({ kind: 'channel', tenant: caller.tenant, room: caller.room });
    return succeeded(`Posted as #${id}.`, { id });
  };

  const postTool = builtIn({
    description:
      'Post to the room’s channel, which all of its agents can read. The author is taken from your token.',
    input: {
      text: textUpTo(CHANNEL_LIMITS.bytes),
      to: z.string().max(256).optional().describe('The role or subject that the message is addressed to.'),
      type: z
        .string()
        .regex(NAME)
        .refine((type) => !/^(hook|status)$/i.test(type), 'is reserved for Warroom')
        .default('message')
        .describe('Such as task, done, question or verdict.'),
    },
    output: { id: 'integer' },
    annotations: ADDS,
    lane: 'control',
    unaudited: ['text'],
    run: publish,
  });

  const setStatus = builtIn({
    description:
      'Report the status of the room’s work. It is posted to the channel, and remains the room’s status until the next report.',
    input: {
      status: z.string().regex(NAME).describe('Such as working, blocked, review or done.'),
      progress: z.number().min(0).max(100).optional().describe('Percent complete.'),
      message: z.string().max(1000).default(''),
    },
    output: { id: 'integer' },
    annotations: ADDS,
    lane: 'control',
    run: ({ status, progress, message }, context) =>
      publish({ type: 'status', state: status, progress, text: message }, context),
  });

  const read = builtIn({
    description:
      'Read the room’s channel in order. Pass the result’s cursor to get only newer messages, and waitSeconds to wait for them.',
    input: {
      cursor: z.int().min(0).default(0),
      limit: z.int().min(1).max(200).default(50),
      waitSeconds: z.number().min(0).max(3600).default(0),
    },
    output: { messages: 'array', cursor: 'integer', more: 'boolean', roomStatus: 'object' },
    annotations: READS,
    lane: 'control',
    async run({ cursor: asked, limit, waitSeconds }, { caller, signal, stopping, redactor }) {
      const deadline = performance.now() + waitSeconds * 1000;
      let news = deferred();
      const stop = notices.listen(caller.tenant, caller.room, () => news.resolve());
      const endWait = waitSeconds > 0 ? activity.beginWait(roomOf(caller)) : undefined;
      try {
        for (; ; news = deferred()) {
          const { last, status } = await fromStore(records.head(roomOf(caller)));
          // Message ids restart at 1 after a channel has been silent for its retention period, so reset a stale cursor.
          const after = asked > last ? 0 : asked;
          const found =
            last > after
              ? await fromStore(records.after(roomOf(caller), after, Math.min(limit, last - after)))
              : [];
          const left = deadline - performance.now();
          if (found.length > 0 || left <= 0 || stopping.aborted) {
            let size = 0;
            const messages = found
              .filter(({ text }) => (size += text.length) <= PAGE_CHARACTERS)
              .map((message) => redactPost(message, redactor));
            const cursor = messages.at(-1)?.id ?? last;
            const end = `[${messages.length === 0 ? 'No new message. ' : cursor < last ? 'There is more. ' : ''}The cursor is ${cursor}.]`;
            return succeeded([...messages.map(shown), end].join('\n'), {
              messages,
              cursor,
              more: cursor < last,
              roomStatus: status && redactPost(status, redactor),
            });
          }
          await settlesWithin(news.promise, Math.min(left, LOOK_AGAIN_MS), signal, stopping);
          signal.throwIfAborted();
        }
      } finally {
        stop();
        endWait?.();
      }
    },
  });

  return { channel_post: postTool, channel_read: read, room_set_status: setStatus };
}

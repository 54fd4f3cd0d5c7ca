import { z } from 'zod';
import { toRoomKey } from '../../calls/caller.ts';
import type { EventBus } from '../../calls/event-bus.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { redactPost } from '../../calls/redaction.ts';
import type { ActionContext } from '../../calls/tool.ts';
import { NAME_PATTERN } from '../../policy/name-pattern.ts';
import type { RoomActivity } from '../../rooms/room-activity.ts';
import {
  CHANNEL_LIMITS,
  type ChannelStore,
  type ChannelMessage,
  type ChannelPost,
} from '../../store/table-stores/channel-store.ts';
import { createDeferred, settlesWithin } from '../../util/async.ts';
import {
  ADDITIVE_HINTS,
  defineBuiltInTool,
  READ_ONLY_HINTS,
  successResult,
  boundedTextSchema,
} from '../define-tool.ts';

/** A waiting reader also polls the store, because an event from another replica can be lost. */
const POLL_INTERVAL_MS = 2000;
const MAX_PAGE_CHARACTERS = 256 * 1024;

/** Formats a message for a model. The text is indented, so that it cannot imitate the heading of another message. */
function formatMessage({ id, at, author, role, type, to, text, state, progress }: ChannelMessage): string {
  const details = [type, state, progress !== undefined && `${progress}%`, to && `to ${JSON.stringify(to)}`]
    .filter(Boolean)
    .join(', ');
  return `#${id} ${at} ${JSON.stringify(author)} as ${role} (${details})\n${text.replace(/^/gm, '  ')}`;
}

export function createChannelTools(channelStore: ChannelStore, events: EventBus, activity: RoomActivity) {
  const publishPost = async (
    post: Omit<ChannelPost, 'author' | 'role'>,
    { caller, redactor }: ActionContext,
  ) => {
    const attributedPost = redactPost({ ...post, author: caller.subject, role: caller.role.name }, redactor);
    const { id } = await refuseOnStoreError(
      channelStore.post(toRoomKey(caller), attributedPost, caller.policy.limits.workspaces),
    );
    events.publish({ kind: 'channel', tenant: caller.tenant, room: caller.room });
    return successResult(`Posted as #${id}.`, { id });
  };

  const postTool = defineBuiltInTool({
    description:
      'Post to the room’s channel, which all of its agents can read. The author is taken from your token.',
    input: {
      text: boundedTextSchema(CHANNEL_LIMITS.maxMessageBytes),
      to: z.string().max(256).optional().describe('The role or subject that the message is addressed to.'),
      type: z
        .string()
        .regex(NAME_PATTERN)
        .refine((type) => !/^(hook|status)$/i.test(type), 'is reserved for Warroom')
        .default('message')
        .describe('Such as task, done, question or verdict.'),
    },
    output: { id: 'integer' },
    annotations: ADDITIVE_HINTS,
    callClass: 'control',
    unauditedArgs: ['text'],
    run: publishPost,
  });

  const setStatusTool = defineBuiltInTool({
    description:
      'Report the status of the room’s work. It is posted to the channel, and remains the room’s status until the next report.',
    input: {
      status: z.string().regex(NAME_PATTERN).describe('Such as working, blocked, review or done.'),
      progress: z.number().min(0).max(100).optional().describe('Percent complete.'),
      message: z.string().max(1000).default(''),
    },
    output: { id: 'integer' },
    annotations: ADDITIVE_HINTS,
    callClass: 'control',
    run: ({ status, progress, message }, context) =>
      publishPost({ type: 'status', state: status, progress, text: message }, context),
  });

  const readTool = defineBuiltInTool({
    description:
      'Read the room’s channel in order. Pass the result’s cursor to get only newer messages, and waitSeconds to wait for them.',
    input: {
      cursor: z.int().min(0).default(0),
      limit: z.int().min(1).max(200).default(50),
      waitSeconds: z.number().min(0).max(3600).default(0),
    },
    output: { messages: 'array', cursor: 'integer', more: 'boolean', roomStatus: 'object' },
    annotations: READ_ONLY_HINTS,
    callClass: 'control',
    async run({ cursor: requestedCursor, limit, waitSeconds }, { caller, signal, stopping, redactor }) {
      const deadline = performance.now() + waitSeconds * 1000;
      let nextEvent = createDeferred();
      const unsubscribe = events.subscribe(caller.tenant, caller.room, () => nextEvent.resolve());
      const endWait = waitSeconds > 0 ? activity.beginWait(toRoomKey(caller)) : undefined;
      try {
        for (; ; nextEvent = createDeferred()) {
          const { last, status } = await refuseOnStoreError(channelStore.readHead(toRoomKey(caller)));
          // Message ids restart at 1 after a channel has been silent for its retention period, so reset a stale cursor.
          const after = requestedCursor > last ? 0 : requestedCursor;
          const newMessages =
            last > after
              ? await refuseOnStoreError(
                  channelStore.listAfter(toRoomKey(caller), after, Math.min(limit, last - after)),
                )
              : [];
          const remainingMs = deadline - performance.now();
          if (newMessages.length > 0 || remainingMs <= 0 || stopping.aborted) {
            let size = 0;
            const messages = newMessages
              .filter(({ text }) => (size += text.length) <= MAX_PAGE_CHARACTERS)
              .map((message) => redactPost(message, redactor));
            const cursor = messages.at(-1)?.id ?? last;
            const footer = `[${messages.length === 0 ? 'No new message. ' : cursor < last ? 'There is more. ' : ''}The cursor is ${cursor}.]`;
            return successResult([...messages.map(formatMessage), footer].join('\n'), {
              messages,
              cursor,
              more: cursor < last,
              roomStatus: status && redactPost(status, redactor),
            });
          }
          await settlesWithin(nextEvent.promise, Math.min(remainingMs, POLL_INTERVAL_MS), signal, stopping);
          signal.throwIfAborted();
        }
      } finally {
        unsubscribe();
        endWait?.();
      }
    },
  });

  return { channel_post: postTool, channel_read: readTool, room_set_status: setStatusTool };
}

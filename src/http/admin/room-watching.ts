/**
 * The admin routes that let an operator follow a room's operations and channel. The console polls them, so reads do
 * not count against limits and are not audited. Cancelling an operation is an ordinary, audited tool call.
 */
import { type Request, type Response, Router } from 'express';
import { z } from 'zod';
import { type Caller, roomOf } from '../../calls/caller.ts';
import type { Calls } from '../../calls/calls.ts';
import type { OperationLookup } from '../../calls/operation-lookup.ts';
import { fromStore } from '../../calls/recorder.ts';
import { redactPost } from '../../calls/redaction.ts';
import { NO_PROGRESS } from '../../calls/tool.ts';
import { cleanText, cutBefore } from '../../calls/text.ts';
import type { SecretKeeper } from '../../secrets/secret-keeper.ts';
import type { Store } from '../../store/store.ts';
import { STREAMS } from '../../wire/requests.ts';
import type { Entrance } from '../entrance.ts';
import { httpErrorOf, parsed } from '../http-error.ts';

const PAGE_BYTES = 256 * 1024;
const MESSAGES = 200;
const position = z.coerce.number().int().min(0);
const outputQuery = z.object({ stream: z.enum(STREAMS).default('stdout'), offset: position.optional() });

export interface WatchingParts {
  calls: Calls;
  lookup: OperationLookup;
  secrets: SecretKeeper;
  store: Store;
}

type RoomRequest = Request<{ room: string; id?: string }>;

export function roomWatching(entrance: Entrance, { calls, lookup, secrets, store }: WatchingParts): Router {
  const route =
    (answer: (caller: Caller, request: RoomRequest) => Promise<object>) =>
    async (request: RoomRequest, response: Response) => {
      const { caller, handOn } = await entrance(request, response, request.params.room);
      if (await handOn()) return;
      await secrets.loadRedactor(caller);
      response.json(await answer(caller, request));
    };

  const operations = async (caller: Caller) => ({
    operations: (await lookup.list(caller)).map((found) => ({
      ...found.result(),
      stdout: undefined,
      stderr: undefined,
      alerts: undefined,
    })),
  });

  /** Returns one page of an operation's output. Without an `offset` in the query, it returns the last page. */
  const output = async (caller: Caller, { params, query }: RoomRequest) => {
    const { stream, offset } = parsed(outputQuery, query);
    const found = await lookup.find(caller, params.id ?? '');
    const { status, [`${stream}Bytes` as const]: total } = found.result();
    const from = offset ?? Math.max(0, total - PAGE_BYTES);
    const { start = from, bytes = Buffer.alloc(0) } =
      (await lookup.read(found, stream, from, PAGE_BYTES)) ?? {};
    const more = bytes.length === PAGE_BYTES && start + PAGE_BYTES < total;
    // If more output may follow, the page must not end in the middle of a character.
    const end = status === 'running' || more ? cutBefore(bytes) : bytes.length;
    return {
      status,
      text: found.redactor.text(cleanText(bytes.subarray(0, end))),
      offset: start,
      nextOffset: start + end,
      more,
    };
  };

  const cancel = async (caller: Caller, { params }: RoomRequest) => {
    const context = { signal: new AbortController().signal, progress: NO_PROGRESS };
    const { data } = await calls.callBuiltIn(caller, 'operation_cancel', { operationId: params.id }, context);
    if (data.status === 'refused' && !data.operationId) throw httpErrorOf(data);
    return { status: data.status };
  };

  const channel = async (caller: Caller) => {
    const { last, status } = await fromStore(store.channels.head(roomOf(caller)));
    const messages = await fromStore(store.channels.after(roomOf(caller), last - MESSAGES, MESSAGES));
    const redactor = secrets.redactor(caller);
    return {
      status: status && redactPost(status, redactor),
      messages: messages.map((each) => redactPost(each, redactor)),
    };
  };

  return Router()
    .get('/rooms/:room/operations', route(operations))
    .get('/rooms/:room/operations/:id/output', route(output))
    .post('/rooms/:room/operations/:id/cancel', route(cancel))
    .get('/rooms/:room/channel', route(channel));
}

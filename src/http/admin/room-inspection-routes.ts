/**
 * The admin routes that let an operator follow a room's operations and channel. The console polls them, so reads do
 * not count against limits and are not audited. Cancelling an operation is an ordinary, audited tool call.
 */
import { type Request, type Response, Router } from 'express';
import { z } from 'zod';
import { type Caller, toRoomKey } from '../../calls/caller.ts';
import type { ToolDispatcher } from '../../calls/tool-dispatcher.ts';
import type { OperationLookup } from '../../calls/operations/operation-lookup.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { redactPost } from '../../calls/redaction.ts';
import { NO_PROGRESS } from '../../calls/tool.ts';
import { toPlainText, findBoundaryBefore } from '../../calls/output/text-boundaries.ts';
import type { SecretResolver } from '../../secrets/secret-resolver.ts';
import type { Store } from '../../store/store.ts';
import { STREAM_NAMES } from '../../wire/requests.ts';
import type { AuthenticateRequest } from '../auth/authenticate-request.ts';
import { refusalToHttpError, parseRequestInput } from '../http-error.ts';

const PAGE_BYTES = 256 * 1024;
const MAX_CHANNEL_MESSAGES = 200;
const offsetSchema = z.coerce.number().int().min(0);
const outputQuerySchema = z.object({
  stream: z.enum(STREAM_NAMES).default('stdout'),
  offset: offsetSchema.optional(),
});

export interface RoomInspectionDeps {
  dispatcher: ToolDispatcher;
  lookup: OperationLookup;
  secrets: SecretResolver;
  store: Store;
}

type RoomRequest = Request<{ room: string; id?: string }>;

export function createRoomInspectionRoutes(
  authenticateRequest: AuthenticateRequest,
  { dispatcher, lookup, secrets, store }: RoomInspectionDeps,
): Router {
  const createHandler =
    (buildBody: (caller: Caller, request: RoomRequest) => Promise<object>) =>
    async (request: RoomRequest, response: Response) => {
      const { caller, forwardIfRemote } = await authenticateRequest(request, response, request.params.room);
      if (await forwardIfRemote()) return;
      await secrets.loadRedactor(caller);
      response.json(await buildBody(caller, request));
    };

  const listOperations = async (caller: Caller) => ({
    operations: (await lookup.list(caller)).map((operation) => ({
      ...operation.result(),
      stdout: undefined,
      stderr: undefined,
      alerts: undefined,
    })),
  });

  /** Returns one page of an operation's output. Without an `offset` in the query, it returns the last page. */
  const readOutput = async (caller: Caller, { params, query }: RoomRequest) => {
    const { stream, offset } = parseRequestInput(outputQuerySchema, query);
    const operation = await lookup.find(caller, params.id ?? '');
    const { status, [`${stream}Bytes` as const]: total } = operation.result();
    const requestedOffset = offset ?? Math.max(0, total - PAGE_BYTES);
    const { start = requestedOffset, bytes = Buffer.alloc(0) } =
      (await lookup.readOutput(operation, stream, requestedOffset, PAGE_BYTES)) ?? {};
    const more = bytes.length === PAGE_BYTES && start + PAGE_BYTES < total;
    // If more output may follow, the page must not end in the middle of a character.
    const end = status === 'running' || more ? findBoundaryBefore(bytes) : bytes.length;
    return {
      status,
      text: operation.redactor.redactText(toPlainText(bytes.subarray(0, end))),
      offset: start,
      nextOffset: start + end,
      more,
    };
  };

  const cancelOperation = async (caller: Caller, { params }: RoomRequest) => {
    const context = { signal: new AbortController().signal, progress: NO_PROGRESS };
    const { data } = await dispatcher.callBuiltIn(
      caller,
      'operation_cancel',
      { operationId: params.id },
      context,
    );
    if (data.status === 'refused' && !data.operationId) throw refusalToHttpError(data);
    return { status: data.status };
  };

  const readChannel = async (caller: Caller) => {
    const { last, status } = await refuseOnStoreError(store.channels.readHead(toRoomKey(caller)));
    const messages = await refuseOnStoreError(
      store.channels.listAfter(toRoomKey(caller), last - MAX_CHANNEL_MESSAGES, MAX_CHANNEL_MESSAGES),
    );
    const redactor = secrets.getCachedRedactor(caller);
    return {
      status: status && redactPost(status, redactor),
      messages: messages.map((message) => redactPost(message, redactor)),
    };
  };

  return Router()
    .get('/rooms/:room/operations', createHandler(listOperations))
    .get('/rooms/:room/operations/:id/output', createHandler(readOutput))
    .post('/rooms/:room/operations/:id/cancel', createHandler(cancelOperation))
    .get('/rooms/:room/channel', createHandler(readChannel));
}

import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { Agent, request as send } from 'node:https';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Request, Response } from 'express';
import { type Caller, toRoomKey } from '../../calls/caller.ts';
import type { GatewayEvent } from '../../calls/event-bus.ts';
import { getErrorMessage } from '../../errors.ts';
import type { RoomAssignments } from '../../replicas/room-assignments.ts';
import type { RoomOwner } from '../../store/replica-stores/room-assignment-store.ts';
import type { Log } from '../../telemetry/log.ts';
import { createDeferred } from '../../util/async.ts';
import { pskClientOptions } from '../../wire/tls-psk.ts';
import { HttpError } from '../http-error.ts';
import {
  encodeForwardingHeader,
  FORWARDING_HEADER,
  MISDIRECTED_STATUS,
  type PeerSignal,
} from './peer-protocol.ts';

const RETRY_DELAY_MS = 100;
/** How long a replica has to accept a request with 100 Continue. The body is not sent until then. */
const ACCEPT_TIMEOUT_MS = 5000;
/** The timeout of every request to a replica other than a forwarded one. */
const CONTROL_TIMEOUT_MS = 2000;

const FORWARDED_HEADERS = /^(accept|content-(type|length|encoding)|mcp-.+)$/;
const HOP_BY_HOP_HEADERS = /^(connection|keep-alive|transfer-encoding)$/;

interface ForwardedRequest {
  owner: RoomOwner;
  abort: () => void;
}

function filterHeaders(
  headers: IncomingHttpHeaders,
  shouldKeep: (name: string) => boolean,
): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => shouldKeep(name)));
}

/**
 * Forwards a request to the replica that owns its room, and relays the response to the client. It also sends this
 * replica's events and queries to other replicas. peer-protocol.ts describes the protocol.
 */
export class Forwarder {
  readonly #agent: Agent;
  readonly #inFlight = new Map<string, ForwardedRequest>();
  #stopping = false;

  /** `maxWaitMs` is how long a request waits while its room moves from one replica to another. */
  constructor(
    private readonly assignments: RoomAssignments,
    private readonly key: Buffer,
    private readonly maxWaitMs: number,
    private readonly log: Log,
  ) {
    this.#agent = new Agent({ ...pskClientOptions(key), keepAlive: true, timeout: 60_000, noDelay: true });
  }

  /**
   * Forwards the request if another replica owns the caller's room. Returns true if the request needs no more
   * handling, because that replica responded or the client disconnected. Returns false if this replica must serve it.
   * That includes the case in which no owner can be reached in time: serving the request then results in a refusal.
   */
  async forwardIfRemote(
    caller: Caller,
    request: Request,
    response: Response,
    body: unknown,
  ): Promise<boolean> {
    const room = toRoomKey(caller);
    const deadline = performance.now() + this.maxWaitMs;
    for (let attempt = 1; !response.closed; attempt++) {
      const owner = await this.assignments.locateOrAcquire(room, attempt > 1).catch(() => 'here' as const);
      if (owner === 'here') return false;
      const failure = owner
        ? await this.#tryForward(owner, caller, request, response, body)
        : 'no replica owns it';
      if (failure === undefined) return true;
      if (performance.now() > deadline) {
        this.log.error({ peer: owner?.url, cause: failure }, 'cannot reach the replica that holds a room');
        return false;
      }
      if (attempt > 1) await sleep(RETRY_DELAY_MS);
    }
    return true;
  }

  /** Asks other replicas to stop waiting on the calls that this one forwarded, and to return the results so far. */
  stopWaiting(): void {
    this.#stopping = true;
    for (const [id, { owner }] of this.#inFlight) void this.#sendSignal(owner, id, 'stop');
  }

  /** Sends an event to the given replicas, without waiting for them or retrying. */
  broadcast(peers: RoomOwner[], event: GatewayEvent): void {
    const path = `/notices/${encodeURIComponent(JSON.stringify(event))}`;
    for (const { url } of peers) void this.#post(url + path);
  }

  /** Returns the replica's JSON response, or `undefined` if the request fails or times out. */
  async query({ url }: RoomOwner, method: string, path: string): Promise<unknown> {
    const outgoing = send(url + path, {
      agent: this.#agent,
      method,
      signal: AbortSignal.timeout(CONTROL_TIMEOUT_MS),
    }).on('error', () => {});
    try {
      // The cast is safe because the `response` event carries an IncomingMessage.
      const [peerResponse] = (await once(outgoing.end(), 'response')) as [IncomingMessage];
      const body = await json(peerResponse);
      return peerResponse.statusCode === 200 ? body : undefined;
    } catch {
      return undefined;
    }
  }

  /** Aborts every request in flight to a dead replica. If its machine is gone, nothing else closes the connections. */
  abortRequestsTo(replicaId: string): void {
    for (const forwarded of this.#inFlight.values()) if (forwarded.owner.id === replicaId) forwarded.abort();
  }

  /**
   * Makes one attempt to forward the request. Resolves with `undefined` once the response has been relayed, or with
   * the reason if the replica did not accept the request, in which case it is safe to retry. Rejects if the replica
   * accepted the request and the response was lost.
   */
  #tryForward(owner: RoomOwner, caller: Caller, request: Request, response: Response, body: unknown) {
    const { tenant, room, subject, identity, address } = caller;
    const id = randomUUID();
    const serializedBody = body === undefined ? undefined : Buffer.from(JSON.stringify(body));
    const headers = {
      ...filterHeaders(request.headers, (name) => FORWARDED_HEADERS.test(name)),
      ...(serializedBody && {
        'content-length': String(serializedBody.length),
        'content-encoding': 'identity',
      }),
      // Without this header, Node sends the body of a GET or DELETE unframed, and the peer reads it as a new request.
      ...(!serializedBody && !request.headers['content-length'] && { 'transfer-encoding': 'chunked' }),
      [FORWARDING_HEADER]: encodeForwardingHeader(
        { tenant, room, subject, identity, address, id, holder: owner.id, role: caller.role.name },
        this.key,
      ),
      expect: '100-continue',
    };
    const { method, originalUrl: path } = request;
    const outgoing = send(owner.url, { agent: this.#agent, method, path, headers });
    const outcome = createDeferred<string | undefined>();
    let accepted = false;

    const acceptTimer = setTimeout(
      () => outgoing.destroy(new Error('it does not answer')),
      ACCEPT_TIMEOUT_MS,
    );
    const onClientDisconnect = () => {
      if (response.writableFinished) return;
      void this.#sendSignal(owner, id, 'cancel').then(() => outgoing.destroy());
    };
    const fail = (error: unknown) =>
      accepted ? outcome.reject(createReplicaLostError()) : outcome.resolve(getErrorMessage(error));
    const relayResponse = (peerResponse: IncomingMessage) => {
      clearTimeout(acceptTimer);
      if (!accepted && [MISDIRECTED_STATUS, 503].includes(peerResponse.statusCode ?? 0)) {
        outgoing.destroy();
        return outcome.resolve('it does not hold the room');
      }
      accepted = true;
      response.writeHead(
        peerResponse.statusCode ?? 502,
        filterHeaders(peerResponse.headers, (name) => !HOP_BY_HOP_HEADERS.test(name)),
      );
      if (!peerResponse.headers['content-length']) response.flushHeaders();
      peerResponse.on('error', fail).on('end', () => {
        outcome.resolve(undefined);
        if (outgoing.writableEnded) return;
        // The upload was refused before it ended. Discard the rest, so that the client gets to read the response.
        request.unpipe(outgoing).resume();
        outgoing.destroy();
      });
      peerResponse.pipe(response);
    };

    outgoing.on('error', fail).on('response', relayResponse);
    outgoing.once('continue', () => {
      accepted = true;
      clearTimeout(acceptTimer);
      if (serializedBody) outgoing.end(serializedBody);
      else request.pipe(outgoing);
      if (this.#stopping) void this.#sendSignal(owner, id, 'stop');
    });
    response.once('close', onClientDisconnect);
    this.#inFlight.set(id, { owner, abort: () => outgoing.destroy(new Error('its lease has run out')) });
    return outcome.promise.finally(() => {
      clearTimeout(acceptTimer);
      response.off('close', onClientDisconnect);
      this.#inFlight.delete(id);
    });
  }

  #sendSignal({ url }: RoomOwner, id: string, signal: PeerSignal): Promise<void> {
    return this.#post(`${url}/forwarded/${id}/${signal}`);
  }

  #post(url: string): Promise<void> {
    const options = { agent: this.#agent, method: 'POST', signal: AbortSignal.timeout(CONTROL_TIMEOUT_MS) };
    return new Promise((resolve) => {
      send(url, options, (peerResponse) => peerResponse.resume())
        .on('error', () => {})
        .on('close', resolve)
        .end();
    });
  }
}

function createReplicaLostError(): HttpError {
  const message =
    'The gateway that served the room went away during the request. If a command had started, it is still ' +
    'running, and operation_status lists it.';
  return new HttpError(502, 'replica_lost', message, { 'Retry-After': '1' });
}

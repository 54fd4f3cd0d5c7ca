import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { Agent, request as send } from 'node:https';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Request, Response } from 'express';
import { type Caller, roomOf } from '../calls/caller.ts';
import type { Notice } from '../calls/notices.ts';
import { messageOf } from '../errors.ts';
import type { Claims } from '../replicas/claims.ts';
import type { Holder } from '../store/claim-records.ts';
import type { Log } from '../telemetry/log.ts';
import { deferred } from '../waiting.ts';
import { pskClientOptions } from '../wire/psk.ts';
import { HttpError } from './http-error.ts';
import { encodeForwarding, FORWARDING_HEADER, MISDIRECTED, type PeerSignal } from './peer-protocol.ts';

const RETRY_MS = 100;
/** How long a replica has to accept a request with 100 Continue. The body is not sent until then. */
const ACCEPT_MS = 5000;
/** The timeout of every request to a replica other than a forwarded one. */
const SIGNAL_MS = 2000;

const REQUEST_HEADERS = /^(accept|content-(type|length|encoding)|mcp-.+)$/;
const HOP_HEADERS = /^(connection|keep-alive|transfer-encoding)$/;

interface Forwarded {
  holder: Holder;
  breakOff: () => void;
}

function pick(headers: IncomingHttpHeaders, keeps: (name: string) => boolean): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => keeps(name)));
}

/**
 * Forwards a request to the replica that owns its room, and relays the response to the client. It also sends this
 * replica's events and queries to other replicas. peer-protocol.ts describes the protocol.
 */
export class Forwarder {
  readonly #agent: Agent;
  readonly #underWay = new Map<string, Forwarded>();
  #stopping = false;

  /** `maxWaitMs` is how long a request waits while its room moves from one replica to another. */
  constructor(
    private readonly claims: Claims,
    private readonly key: Buffer,
    private readonly patienceMs: number,
    private readonly log: Log,
  ) {
    this.#agent = new Agent({ ...pskClientOptions(key), keepAlive: true, timeout: 60_000, noDelay: true });
  }

  /**
   * Forwards the request if another replica owns the caller's room. Returns true if the request needs no more
   * handling, because that replica responded or the client disconnected. Returns false if this replica must serve it.
   * That includes the case in which no owner can be reached in time: serving the request then results in a refusal.
   */
  async handOn(caller: Caller, request: Request, response: Response, body: unknown): Promise<boolean> {
    const room = roomOf(caller);
    const deadline = performance.now() + this.patienceMs;
    for (let attempt = 1; !response.closed; attempt++) {
      const place = await this.claims.place(room, attempt > 1).catch(() => 'here' as const);
      if (place === 'here') return false;
      const failure = place
        ? await this.#forward(place, caller, request, response, body)
        : 'no replica owns it';
      if (failure === undefined) return true;
      if (performance.now() > deadline) {
        this.log.error({ peer: place?.url, cause: failure }, 'cannot reach the replica that holds a room');
        return false;
      }
      if (attempt > 1) await sleep(RETRY_MS);
    }
    return true;
  }

  /** Asks other replicas to stop waiting on the calls that this one forwarded, and to return the results so far. */
  stopWaiting(): void {
    this.#stopping = true;
    for (const [id, { holder }] of this.#underWay) void this.#signal(holder, id, 'stop');
  }

  /** Sends an event to the given replicas, without waiting for them or retrying. */
  tell(peers: Holder[], news: Notice): void {
    const path = `/notices/${encodeURIComponent(JSON.stringify(news))}`;
    for (const { url } of peers) void this.#post(url + path);
  }

  /** Returns the replica's JSON response, or `undefined` if the request fails or times out. */
  async ask({ url }: Holder, method: string, path: string): Promise<unknown> {
    const asking = send(url + path, {
      agent: this.#agent,
      method,
      signal: AbortSignal.timeout(SIGNAL_MS),
    }).on('error', () => {});
    try {
      // The cast is safe because the `response` event carries an IncomingMessage.
      const [answer] = (await once(asking.end(), 'response')) as [IncomingMessage];
      const body = await json(answer);
      return answer.statusCode === 200 ? body : undefined;
    } catch {
      return undefined;
    }
  }

  /** Aborts every request in flight to a dead replica. If its machine is gone, nothing else closes the connections. */
  breakOff(replica: string): void {
    for (const forwarded of this.#underWay.values())
      if (forwarded.holder.id === replica) forwarded.breakOff();
  }

  /**
   * Makes one attempt to forward the request. Resolves with `undefined` once the response has been relayed, or with
   * the reason if the replica did not accept the request, in which case it is safe to retry. Rejects if the replica
   * accepted the request and the response was lost.
   */
  #forward(holder: Holder, caller: Caller, request: Request, response: Response, body: unknown) {
    const { tenant, room, subject, identity, address } = caller;
    const id = randomUUID();
    const content = body === undefined ? undefined : Buffer.from(JSON.stringify(body));
    const headers = {
      ...pick(request.headers, (name) => REQUEST_HEADERS.test(name)),
      ...(content && { 'content-length': String(content.length), 'content-encoding': 'identity' }),
      // Without this header, Node sends the body of a GET or DELETE unframed, and the peer reads it as a new request.
      ...(!content && !request.headers['content-length'] && { 'transfer-encoding': 'chunked' }),
      [FORWARDING_HEADER]: encodeForwarding(
        { tenant, room, subject, identity, address, id, holder: holder.id, role: caller.role.name },
        this.key,
      ),
      expect: '100-continue',
    };
    const { method, originalUrl: path } = request;
    const outgoing = send(holder.url, { agent: this.#agent, method, path, headers });
    const outcome = deferred<string | undefined>();
    let taken = false;

    const unanswered = setTimeout(() => outgoing.destroy(new Error('it does not answer')), ACCEPT_MS);
    const onClientGone = () => {
      if (response.writableFinished) return;
      void this.#signal(holder, id, 'cancel').then(() => outgoing.destroy());
    };
    const fail = (error: unknown) =>
      taken ? outcome.reject(lostReplica()) : outcome.resolve(messageOf(error));
    const passBack = (answer: IncomingMessage) => {
      clearTimeout(unanswered);
      if (!taken && [MISDIRECTED, 503].includes(answer.statusCode ?? 0)) {
        outgoing.destroy();
        return outcome.resolve('it does not hold the room');
      }
      taken = true;
      response.writeHead(
        answer.statusCode ?? 502,
        pick(answer.headers, (name) => !HOP_HEADERS.test(name)),
      );
      if (!answer.headers['content-length']) response.flushHeaders();
      answer.on('error', fail).on('end', () => {
        outcome.resolve(undefined);
        if (outgoing.writableEnded) return;
        // The upload was refused before it ended. Discard the rest, so that the client gets to read the response.
        request.unpipe(outgoing).resume();
        outgoing.destroy();
      });
      answer.pipe(response);
    };

    outgoing.on('error', fail).on('response', passBack);
    outgoing.once('continue', () => {
      taken = true;
      clearTimeout(unanswered);
      if (content) outgoing.end(content);
      else request.pipe(outgoing);
      if (this.#stopping) void this.#signal(holder, id, 'stop');
    });
    response.once('close', onClientGone);
    this.#underWay.set(id, { holder, breakOff: () => outgoing.destroy(new Error('its lease has run out')) });
    return outcome.promise.finally(() => {
      clearTimeout(unanswered);
      response.off('close', onClientGone);
      this.#underWay.delete(id);
    });
  }

  #signal({ url }: Holder, id: string, signal: PeerSignal): Promise<void> {
    return this.#post(`${url}/forwarded/${id}/${signal}`);
  }

  #post(url: string): Promise<void> {
    const options = { agent: this.#agent, method: 'POST', signal: AbortSignal.timeout(SIGNAL_MS) };
    return new Promise((resolve) => {
      send(url, options, (answer) => answer.resume())
        .on('error', () => {})
        .on('close', resolve)
        .end();
    });
  }
}

function lostReplica(): HttpError {
  const message =
    'The gateway that served the room went away during the request. If a command had started, it is still ' +
    'running, and operation_status lists it.';
  return new HttpError(502, 'replica_lost', message, { 'Retry-After': '1' });
}

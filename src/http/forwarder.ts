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
/** How long a replica gets to say that it takes a request. Nothing has been sent by then. */
const ACCEPT_MS = 5000;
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

/** Hands a request to the replica that holds its room, and passes the answer back. */
export class Forwarder {
  readonly #agent: Agent;
  readonly #underWay = new Map<string, Forwarded>();
  #stopping = false;

  /** `patienceMs` is how long a room may take to pass from one replica to the next. */
  constructor(
    private readonly claims: Claims,
    private readonly key: Buffer,
    private readonly patienceMs: number,
    private readonly log: Log,
  ) {
    this.#agent = new Agent({ ...pskClientOptions(key), keepAlive: true, timeout: 60_000, noDelay: true });
  }

  /** False where the request is to be served here. If no replica holds the room, that gives the caller a refusal. */
  async handOn(caller: Caller, request: Request, response: Response, body: unknown): Promise<boolean> {
    const room = roomOf(caller);
    const deadline = performance.now() + this.patienceMs;
    for (let attempt = 1; !response.closed; attempt++) {
      const place = await this.claims.place(room, attempt > 1).catch(() => 'here' as const);
      if (place === 'here') return false;
      const failure = place ? await this.#forward(place, caller, request, response, body) : 'nobody holds it';
      if (failure === undefined) return true;
      if (performance.now() > deadline) {
        this.log.error({ peer: place?.url, cause: failure }, 'cannot reach the replica that holds a room');
        return false;
      }
      if (attempt > 1) await sleep(RETRY_MS);
    }
    return true;
  }

  /** Asks the calls that wait in other replicas to answer with what they have. */
  stopWaiting(): void {
    this.#stopping = true;
    for (const [id, { holder }] of this.#underWay) void this.#signal(holder, id, 'stop');
  }

  tell(peers: Holder[], news: Notice): void {
    const path = `/notices/${encodeURIComponent(JSON.stringify(news))}`;
    for (const { url } of peers) void this.#post(url + path);
  }

  /** Gives nothing where it does not answer in time. */
  async ask({ url }: Holder, method: string, path: string): Promise<unknown> {
    const asking = send(url + path, {
      agent: this.#agent,
      method,
      signal: AbortSignal.timeout(SIGNAL_MS),
    }).on('error', () => {});
    try {
      // The cast is safe: it is what the event carries.
      const [answer] = (await once(asking.end(), 'response')) as [IncomingMessage];
      const body = await json(answer);
      return answer.statusCode === 200 ? body : undefined;
    } catch {
      return undefined;
    }
  }

  /** A replica whose machine has gone does not close its connections. */
  breakOff(replica: string): void {
    for (const { holder, breakOff } of this.#underWay.values()) if (holder.id === replica) breakOff();
  }

  /** Gives the cause where the request was not taken, and throws where it was and its answer is lost. */
  #forward(holder: Holder, caller: Caller, request: Request, response: Response, body: unknown) {
    const { tenant, room, subject, identity, address } = caller;
    const id = randomUUID();
    const content = body === undefined ? undefined : Buffer.from(JSON.stringify(body));
    const headers = {
      ...pick(request.headers, (name) => REQUEST_HEADERS.test(name)),
      ...(content && { 'content-length': String(content.length), 'content-encoding': 'identity' }),
      // Node sends the body of a GET or a DELETE with no framing unless told, and it would read as a second request.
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
        // What is left of an upload that was refused is dropped, so that the client sees the answer.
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
    'The gateway that served the room went away during the request. A command that had started runs on: ' +
    'operation_status lists it.';
  return new HttpError(502, 'replica_lost', message, { 'Retry-After': '1' });
}

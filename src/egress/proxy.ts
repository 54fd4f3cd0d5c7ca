import { createServer, type IncomingMessage, request as httpRequest, type ServerResponse } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { codeOf, Refusal } from '../errors.ts';
import { allowsAddress, allowsHost } from '../policy/hosts.ts';
import type { Network, Route } from '../policy/policy.ts';
import type { LateValues } from '../policy/references.ts';
import { Denial, dialGuarded } from './guard.ts';
import { relay, requestHeaders } from './relay.ts';
import { targetOf } from './route.ts';

/** Describes one outbound connection for the audit log. All fields but `refusal` are copied into the audit record. */
export interface Passage {
  host: string;
  port?: number;
  route?: string;
  /** Set if the connection was refused or failed. */
  denial?: Denial;
  bytesSent: number;
  bytesReceived: number;
  durationMs: number;
}

/**
 * Gives the proxy the policy and secrets of the container that it serves. The proxy never caches the results, because
 * the policy can change.
 */
export interface Origin {
  /** Whether the container's workspace is read-only, which forbids `git push`. */
  readOnly: boolean;
  /** Returns the sandbox's current network settings, or `undefined` if it has no network. */
  network(): Network | undefined;
  /** Returns the route, or `undefined` if the sandbox may not use a route of that name. */
  route(name: string): Route | undefined;
  /** Resolves the secrets that the route refers to. */
  valuesFor(route: Route): Promise<LateValues>;
  /**
   * Registers an open connection. After each policy change, `disconnect` is called if `isStillAllowed` returns false.
   * Returns a function that unregisters the connection.
   */
  track(stillAllowed: () => boolean, cut: () => void): () => void;
  /** Audits a connection that has ended or was refused. */
  record(passage: Passage): void;
}

/** What is known so far about an outbound connection. The fields are filled in as the connection is set up. */
interface Trip extends Pick<Passage, 'host' | 'port' | 'route'> {
  socket?: Socket;
  /** The destination that passed the allowlist. It is not set for a route. */
  dialed?: { host: string; port: number; address: string };
}

const hostOf = (url: URL) => url.hostname.replace(/^\[|\]$/g, '');
const portOf = (url: URL) => Number(url.port) || (url.protocol === 'https:' ? 443 : 80);
/** Formats a refusal for the HTTP status line, which is the only part of a proxy's response that most programs show. */
const reasonOf = ({ message }: Denial) => `Warroom: ${message.replace(/[^ -~]/g, '?').slice(0, 400)}`;

/**
 * The HTTP proxy of one container. It serves `CONNECT` tunnels and plain HTTP requests to hosts on the allowlist, and
 * requests to the policy's routes, to which it adds credentials. Node's own HTTP parser reads what the room sends.
 */
export class RoomProxy {
  readonly #server = createServer({ requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 })
    .on('request', (request, response) =>
      this.#acceptOnce(request.socket, () => this.#request(request, response)),
    )
    .on('connect', (request, client, head) =>
      this.#acceptOnce(client, () => this.#connect(request, client, head)),
    );
  readonly #used = new WeakSet<Duplex>();

  constructor(private readonly origin: Origin) {}

  /** Serves one connection from the container. */
  serve(connection: Duplex): void {
    this.#server.emit('connection', connection);
  }

  /**
   * Handles a connection's first request, and destroys the connection if it sends a second. Otherwise a room could
   * pipeline requests to get around the limits on connections.
   */
  #acceptOnce(client: Duplex, handle: () => Promise<void>): void {
    if (this.#used.has(client)) client.destroy();
    this.#used.add(client);
    if (!client.destroyed) void handle();
  }

  async #connect(request: IncomingMessage, client: Duplex, head: Buffer): Promise<void> {
    const url = /^[^/@?#]+:\d+$/.test(request.url ?? '') ? URL.parse(`http://${request.url}`) : null;
    let established = false;
    const denial = await this.#travel(client, async (trip) => {
      if (!url) throw new Denial(400, 'CONNECT requires a host and a port');
      const socket = await this.#dial(trip, hostOf(url), portOf(url));
      established = true;
      client.write('HTTP/1.1 200 Connection established\r\n\r\n');
      socket.write(head);
      // Errors are ignored, because clients often reset the connection once they have their response.
      await Promise.allSettled([pipeline(client, socket), pipeline(socket, client)]);
    });
    if (established || !denial) client.destroy();
    else
      client
        .resume()
        .end(
          `HTTP/1.1 ${denial.status} ${reasonOf(denial)}\r\nConnection: close\r\n\r\n${reasonOf(denial)}\n`,
        );
  }

  async #request(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = 'GET', url: target = '' } = request;
    response.shouldKeepAlive = false;

    const [, name, rest = ''] = /^\/routes\/([\w.-]{1,64})([/?].*)?$/.exec(target) ?? [];
    const denial = await this.#travel(request.socket, async (trip) => {
      if (name !== undefined) return this.#route(trip, name, { method, rest }, request, response);
      const url = target.startsWith('http://') ? URL.parse(target) : null;
      if (!url) throw new Denial(400, 'Expected an HTTP proxy request, or a path under /routes/NAME');
      const socket = await this.#dial(trip, hostOf(url), portOf(url));
      const options = {
        method,
        path: url.pathname + url.search,
        headers: requestHeaders(request, url.host),
        createConnection: () => socket,
      };
      await relay(request, httpRequest(options), response);
    });
    if (denial && response.headersSent) response.destroy();
    else if (denial)
      response
        .writeHead(denial.status, reasonOf(denial), { 'Content-Type': 'text/plain' })
        .end(`${reasonOf(denial)}\n`);
  }

  /** Forwards a request to a route's upstream. The SSRF guard is skipped, because the operator chose that upstream. */
  async #route(
    trip: Trip,
    name: string,
    asked: { method: string; rest: string },
    request: IncomingMessage,
    response: ServerResponse,
  ) {
    trip.host = name;
    trip.route = name;
    const route = this.origin.route(name);
    if (!route) throw new Denial(403, `The sandbox has no route ${name}`);
    const target = targetOf(route, await this.origin.valuesFor(route), {
      ...asked,
      readOnly: this.origin.readOnly,
    });
    const { url } = target;
    const options = {
      method: asked.method,
      headers: requestHeaders(request, url.host, target),
      agent: false,
    };
    const outgoing = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, options).once(
      'socket',
      (socket) => (trip.socket = socket),
    );
    await relay(request, outgoing, response, target);
  }

  async #dial(trip: Trip, host: string, port: number): Promise<Socket> {
    trip.host = host.slice(0, 255);
    trip.port = port;
    const { socket, address } = await dialGuarded(this.origin.network()?.allow ?? [], host, port);
    trip.socket = socket;
    trip.dialed = { host, port, address };
    // The policy may have changed while the socket was connecting.
    if (!this.#isStillAllowed(trip)) throw new Denial(403, `${host}:${port} is no longer allowed`);
    return socket;
  }

  /** Checks a connection against the current policy. One that is still connecting passes, and is checked afterwards. */
  #isStillAllowed({ route, dialed }: Trip): boolean {
    if (route !== undefined) return this.origin.route(route) !== undefined;
    if (!dialed) return true;
    const rules = this.origin.network()?.allow ?? [];
    return allowsHost(rules, dialed.host, dialed.port) && allowsAddress(rules, dialed.address, dialed.port);
  }

  /**
   * Runs `transfer` as one outbound connection: enforces policy changes and `network.maxBytes` while it is open, and
   * audits it at the end. Returns the reason if it was refused or failed, and otherwise `undefined`.
   */
  async #travel(client: Duplex, work: (trip: Trip) => Promise<unknown>): Promise<Denial | undefined> {
    const { origin } = this;

    const began = performance.now();
    const trip: Trip = { host: '' };
    let denial: Denial | undefined;
    const cut = (why: string) => {
      denial ??= new Denial(403, `The connection to ${trip.host} ${why}`);
      trip.socket?.destroy();
      client.destroy();
    };
    const untrack = origin.track(
      () => this.#isStillAllowed(trip),
      () => cut('is no longer allowed'),
    );
    const bytes = () => ({
      bytesSent: trip.socket?.bytesWritten ?? 0,
      bytesReceived: trip.socket?.bytesRead ?? 0,
    });
    const isOver = () => bytes().bytesSent + bytes().bytesReceived > (origin.network()?.maxBytes ?? Infinity);
    const meter = setInterval(() => {
      if (isOver()) cut('exceeded network.maxBytes');
      // The client may have disconnected while the socket was connecting, before any listener could notice.
      if (client.destroyed) trip.socket?.destroy();
    }, 20);
    try {
      await work(trip);
    } catch (error) {
      // Only a refusal's message is safe to show. Any other error's message could contain the value of a header.
      const why =
        error instanceof Refusal
          ? error.message
          : `${trip.host} failed (${codeOf(error) === undefined ? 'no answer' : String(codeOf(error))})`;
      denial ??= error instanceof Denial ? error : new Denial(502, why);
    }
    clearInterval(meter);
    untrack();
    const { host, port, route } = trip;
    origin.record({
      host,
      port,
      route,
      denial,
      ...bytes(),
      durationMs: Math.round(performance.now() - began),
    });
    trip.socket?.destroy();
    return denial;
  }
}

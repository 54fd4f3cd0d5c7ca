import { createServer, type IncomingMessage, request as plain, type ServerResponse } from 'node:http';
import { request as secure } from 'node:https';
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

/** One connection out, as the audit log has it. */
export interface Passage {
  host: string;
  port?: number;
  route?: string;
  /** Set where it was refused or broke. */
  denial?: Denial;
  bytesSent: number;
  bytesReceived: number;
  durationMs: number;
}

/** What the proxy needs of the container that a connection comes from. It asks anew each time, since the policy may change. */
export interface Origin {
  readOnly: boolean;
  network(): Network | undefined;
  route(name: string): Route | undefined;
  valuesFor(route: Route): Promise<LateValues>;

  /** `stillAllowed` is asked when the policy changes. Gives the function that ends that. */
  track(stillAllowed: () => boolean, cut: () => void): () => void;
  record(passage: Passage): void;
}

type Trip = Pick<Passage, 'host' | 'port' | 'route'> & { socket?: Socket; stillAllowed?: () => boolean };

const hostOf = (url: URL) => url.hostname.replace(/^\[|\]$/g, '');
const portOf = (url: URL) => Number(url.port) || (url.protocol === 'https:' ? 443 : 80);
/** For a status line, which is all that most programs show of a proxy's answer. */
const reasonOf = ({ message }: Denial) => `Warroom: ${message.replace(/[^ -~]/g, '?').slice(0, 400)}`;

/** The HTTP proxy of one container. Node's own parser reads what the room sends. */
export class RoomProxy {
  readonly #server = createServer({ requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 })
    .on(
      'request',
      (request, response) => void (this.#isFirst(request.socket) && this.#request(request, response)),
    )
    .on(
      'connect',
      (request, client, head) => void (this.#isFirst(client) && this.#connect(request, client, head)),
    );
  readonly #used = new WeakSet<Duplex>();

  constructor(private readonly origin: Origin) {}

  /** Each request is a connection of its own, so that none is pipelined past the bounds on those. */
  #isFirst(client: Duplex): boolean {
    if (this.#used.has(client)) client.destroy();
    this.#used.add(client);
    return !client.destroyed;
  }

  serve(connection: Duplex): void {
    this.#server.emit('connection', connection);
  }

  async #connect(request: IncomingMessage, client: Duplex, head: Buffer): Promise<void> {
    const url = /^[^/@?#]+:\d+$/.test(request.url ?? '') ? URL.parse(`http://${request.url}`) : null;
    let established = false;
    const denial = await this.#travel(client, async (trip) => {
      if (!url) throw new Denial(400, 'CONNECT takes a host and a port');
      const socket = await this.#dial(trip, hostOf(url), portOf(url));
      established = true;
      client.write('HTTP/1.1 200 Connection established\r\n\r\n');
      socket.write(head);
      // A client that has what it wants often just resets the connection.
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
      if (!url) throw new Denial(400, 'This is a proxy, and serves routes under /routes/NAME');
      const socket = await this.#dial(trip, hostOf(url), portOf(url));
      const options = {
        method,
        path: url.pathname + url.search,
        headers: requestHeaders(request, url.host),
        createConnection: () => socket,
      };
      await relay(request, plain(options), response);
    });
    if (denial && response.headersSent) response.destroy();
    else if (denial)
      response
        .writeHead(denial.status, reasonOf(denial), { 'Content-Type': 'text/plain' })
        .end(`${reasonOf(denial)}\n`);
  }

  /** The operator named the route's upstream, so its address is not guarded. */
  async #route(
    trip: Trip,
    name: string,
    asked: { method: string; rest: string },
    request: IncomingMessage,
    response: ServerResponse,
  ) {
    Object.assign(trip, {
      host: name,
      route: name,
      stillAllowed: () => this.origin.route(name) !== undefined,
    });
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
    const outgoing = (url.protocol === 'https:' ? secure : plain)(url, options).once(
      'socket',
      (socket) => (trip.socket = socket),
    );
    await relay(request, outgoing, response, target);
  }

  async #dial(trip: Trip, host: string, port: number): Promise<Socket> {
    Object.assign(trip, { host: host.slice(0, 255), port });
    const rules = () => this.origin.network()?.allow ?? [];
    const { socket, address } = await dialGuarded(rules(), host, port);
    trip.socket = socket;
    trip.stillAllowed = () => allowsHost(rules(), host, port) && allowsAddress(rules(), address, port);
    if (!trip.stillAllowed()) throw new Denial(403, `${host}:${port} is no longer allowed`);
    return socket;
  }

  /** Bounds and records one connection out, and gives the reason if it was refused or broke. */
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
      () => trip.stillAllowed?.() ?? true,
      () => cut('is no longer allowed'),
    );
    const bytes = () => ({
      bytesSent: trip.socket?.bytesWritten ?? 0,
      bytesReceived: trip.socket?.bytesRead ?? 0,
    });
    const isOver = () => bytes().bytesSent + bytes().bytesReceived > (origin.network()?.maxBytes ?? Infinity);
    const meter = setInterval(() => {
      if (isOver()) cut('passed network.maxBytes');
      // It may have gone while the host was dialled, when nothing listened for that.
      if (client.destroyed) trip.socket?.destroy();
    }, 20);
    try {
      await work(trip);
    } catch (error) {
      // Another error's own message may hold a header's value.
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

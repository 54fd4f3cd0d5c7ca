import { createServer, type IncomingMessage, request as httpRequest, type ServerResponse } from 'node:http';
import { request as httpsRequest } from 'node:https';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { getErrorCode, Refusal } from '../errors.ts';
import { isAddressAllowed, isHostAllowed } from '../policy/sandboxes/host-allowlist.ts';
import type { SandboxNetwork, UpstreamRoute } from '../policy/policy.ts';
import type { CallTimeValues } from '../policy/references/reference-resolver.ts';
import { EgressRefusal, dialAllowedHost } from './ssrf-guard.ts';
import { relayRequest, buildUpstreamHeaders } from './relay-request.ts';
import { resolveRouteTarget } from './route-target.ts';

/** Describes one outbound connection for the audit log. All fields but `refusal` are copied into the audit record. */
export interface ConnectionRecord {
  host: string;
  port?: number;
  route?: string;
  /** Set if the connection was refused or failed. */
  refusal?: EgressRefusal;
  bytesSent: number;
  bytesReceived: number;
  durationMs: number;
}

/**
 * Gives the proxy the policy and secrets of the container that it serves. The proxy never caches the results, because
 * the policy can change.
 */
export interface ProxyContext {
  /** Whether the container's workspace is read-only, which forbids `git push`. */
  readOnly: boolean;
  /** Returns the sandbox's current network settings, or `undefined` if it has no network. */
  getNetwork(): SandboxNetwork | undefined;
  /** Returns the route, or `undefined` if the sandbox may not use a route of that name. */
  getRoute(name: string): UpstreamRoute | undefined;
  /** Resolves the secrets that the route refers to. */
  resolveSecrets(route: UpstreamRoute): Promise<CallTimeValues>;
  /**
   * Registers an open connection. After each policy change, `disconnect` is called if `isStillAllowed` returns false.
   * Returns a function that unregisters the connection.
   */
  trackConnection(isStillAllowed: () => boolean, disconnect: () => void): () => void;
  /** Audits a connection that has ended or was refused. */
  recordConnection(record: ConnectionRecord): void;
}

/** What is known so far about an outbound connection. The fields are filled in as the connection is set up. */
interface ConnectionState extends Pick<ConnectionRecord, 'host' | 'port' | 'route'> {
  socket?: Socket;
  /** The destination that passed the allowlist. It is not set for a route. */
  dialed?: { host: string; port: number; address: string };
}

const getHost = (url: URL) => url.hostname.replace(/^\[|\]$/g, '');
const getPort = (url: URL) => Number(url.port) || (url.protocol === 'https:' ? 443 : 80);
/** Formats a refusal for the HTTP status line, which is the only part of a proxy's response that most programs show. */
const formatReason = ({ message }: EgressRefusal) =>
  `Warroom: ${message.replace(/[^ -~]/g, '?').slice(0, 400)}`;

/**
 * The HTTP proxy of one container. It serves `CONNECT` tunnels and plain HTTP requests to hosts on the allowlist, and
 * requests to the policy's routes, to which it adds credentials. Node's own HTTP parser reads what the room sends.
 */
export class EgressProxy {
  readonly #server = createServer({ requestTimeout: 0, headersTimeout: 0, keepAliveTimeout: 0 })
    .on('request', (request, response) =>
      this.#acceptOnce(request.socket, () => this.#handleRequest(request, response)),
    )
    .on('connect', (request, client, head) =>
      this.#acceptOnce(client, () => this.#handleConnect(request, client, head)),
    );
  readonly #usedConnections = new WeakSet<Duplex>();

  constructor(private readonly context: ProxyContext) {}

  /** Serves one connection from the container. */
  serve(connection: Duplex): void {
    this.#server.emit('connection', connection);
  }

  /**
   * Handles a connection's first request, and destroys the connection if it sends a second. Otherwise a room could
   * pipeline requests to get around the limits on connections.
   */
  #acceptOnce(client: Duplex, handle: () => Promise<void>): void {
    if (this.#usedConnections.has(client)) client.destroy();
    this.#usedConnections.add(client);
    if (!client.destroyed) void handle();
  }

  async #handleConnect(request: IncomingMessage, client: Duplex, head: Buffer): Promise<void> {
    const url = /^[^/@?#]+:\d+$/.test(request.url ?? '') ? URL.parse(`http://${request.url}`) : null;
    let isEstablished = false;
    const refusal = await this.#runConnection(client, async (state) => {
      if (!url) throw new EgressRefusal(400, 'CONNECT requires a host and a port');
      const socket = await this.#dial(state, getHost(url), getPort(url));
      isEstablished = true;
      client.write('HTTP/1.1 200 Connection established\r\n\r\n');
      socket.write(head);
      // Errors are ignored, because clients often reset the connection once they have their response.
      await Promise.allSettled([pipeline(client, socket), pipeline(socket, client)]);
    });
    if (isEstablished || !refusal) client.destroy();
    else
      client
        .resume()
        .end(
          `HTTP/1.1 ${refusal.status} ${formatReason(refusal)}\r\nConnection: close\r\n\r\n${formatReason(refusal)}\n`,
        );
  }

  async #handleRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = 'GET', url: target = '' } = request;
    response.shouldKeepAlive = false;

    const [, routeName, pathAndQuery = ''] = /^\/routes\/([\w.-]{1,64})([/?].*)?$/.exec(target) ?? [];
    const refusal = await this.#runConnection(request.socket, async (state) => {
      if (routeName !== undefined)
        return this.#forwardToRoute(state, routeName, { method, pathAndQuery }, request, response);
      const url = target.startsWith('http://') ? URL.parse(target) : null;
      if (!url) throw new EgressRefusal(400, 'Expected an HTTP proxy request, or a path under /routes/NAME');
      const socket = await this.#dial(state, getHost(url), getPort(url));
      const options = {
        method,
        path: url.pathname + url.search,
        headers: buildUpstreamHeaders(request, url.host),
        createConnection: () => socket,
      };
      await relayRequest(request, httpRequest(options), response);
    });
    if (refusal && response.headersSent) response.destroy();
    else if (refusal)
      response
        .writeHead(refusal.status, formatReason(refusal), { 'Content-Type': 'text/plain' })
        .end(`${formatReason(refusal)}\n`);
  }

  /** Forwards a request to a route's upstream. The SSRF guard is skipped, because the operator chose that upstream. */
  async #forwardToRoute(
    state: ConnectionState,
    name: string,
    routeRequest: { method: string; pathAndQuery: string },
    request: IncomingMessage,
    response: ServerResponse,
  ) {
    state.host = name;
    state.route = name;
    const route = this.context.getRoute(name);
    if (!route) throw new EgressRefusal(403, `The sandbox has no route ${name}`);
    const target = resolveRouteTarget(route, await this.context.resolveSecrets(route), {
      ...routeRequest,
      readOnly: this.context.readOnly,
    });
    const { url } = target;
    const options = {
      method: routeRequest.method,
      headers: buildUpstreamHeaders(request, url.host, target),
      agent: false,
    };
    const upstreamRequest = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, options).once(
      'socket',
      (socket) => (state.socket = socket),
    );
    await relayRequest(request, upstreamRequest, response, target);
  }

  async #dial(state: ConnectionState, host: string, port: number): Promise<Socket> {
    state.host = host.slice(0, 255);
    state.port = port;
    const { socket, address } = await dialAllowedHost(this.context.getNetwork()?.allow ?? [], host, port);
    state.socket = socket;
    state.dialed = { host, port, address };
    // The policy may have changed while the socket was connecting.
    if (!this.#isStillAllowed(state)) throw new EgressRefusal(403, `${host}:${port} is no longer allowed`);
    return socket;
  }

  /** Checks a connection against the current policy. One that is still connecting passes, and is checked afterwards. */
  #isStillAllowed({ route, dialed }: ConnectionState): boolean {
    if (route !== undefined) return this.context.getRoute(route) !== undefined;
    if (!dialed) return true;
    const rules = this.context.getNetwork()?.allow ?? [];
    return (
      isHostAllowed(rules, dialed.host, dialed.port) && isAddressAllowed(rules, dialed.address, dialed.port)
    );
  }

  /**
   * Runs `transfer` as one outbound connection: enforces policy changes and `network.maxBytes` while it is open, and
   * audits it at the end. Returns the reason if it was refused or failed, and otherwise `undefined`.
   */
  async #runConnection(
    client: Duplex,
    transfer: (state: ConnectionState) => Promise<unknown>,
  ): Promise<EgressRefusal | undefined> {
    const { context } = this;

    const startedAt = performance.now();
    const state: ConnectionState = { host: '' };
    let refusal: EgressRefusal | undefined;
    const disconnect = (reason: string) => {
      refusal ??= new EgressRefusal(403, `The connection to ${state.host} ${reason}`);
      state.socket?.destroy();
      client.destroy();
    };
    const untrack = context.trackConnection(
      () => this.#isStillAllowed(state),
      () => disconnect('is no longer allowed'),
    );
    const countBytes = () => ({
      bytesSent: state.socket?.bytesWritten ?? 0,
      bytesReceived: state.socket?.bytesRead ?? 0,
    });
    const isOverByteLimit = () =>
      countBytes().bytesSent + countBytes().bytesReceived > (context.getNetwork()?.maxBytes ?? Infinity);
    const byteLimitTimer = setInterval(() => {
      if (isOverByteLimit()) disconnect('exceeded network.maxBytes');
      // The client may have disconnected while the socket was connecting, before any listener could notice.
      if (client.destroyed) state.socket?.destroy();
    }, 20);
    try {
      await transfer(state);
    } catch (error) {
      // Only a refusal's message is safe to show. Any other error's message could contain the value of a header.
      const message =
        error instanceof Refusal
          ? error.message
          : `${state.host} failed (${getErrorCode(error) === undefined ? 'no answer' : String(getErrorCode(error))})`;
      refusal ??= error instanceof EgressRefusal ? error : new EgressRefusal(502, message);
    }
    clearInterval(byteLimitTimer);
    untrack();
    const { host, port, route } = state;
    context.recordConnection({
      host,
      port,
      route,
      refusal,
      ...countBytes(),
      durationMs: Math.round(performance.now() - startedAt),
    });
    state.socket?.destroy();
    return refusal;
  }
}

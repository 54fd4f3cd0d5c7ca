import { createServer, type Socket } from 'node:net';
import { PROXY_PORT, RequestError } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';

/** Connections that the gateway has not accepted yet wait in a queue, also while it restarts. These limit the queue. */
const MAX_CONNECTIONS = 512;
const QUEUE_TIMEOUT_MS = 120_000;

const PROXY_URL = `http://127.0.0.1:${PROXY_PORT}`;
const UPPERCASE_VARIABLES = {
  HTTP_PROXY: PROXY_URL,
  HTTPS_PROXY: PROXY_URL,
  NO_PROXY: 'localhost,127.0.0.1,::1,room',
};

/** The proxy environment variables, in both upper and lower case because programs differ in which they read. */
export const PROXY_VARIABLES: Record<string, string> = {
  ...UPPERCASE_VARIABLES,
  ...Object.fromEntries(
    Object.entries(UPPERCASE_VARIABLES).map(([name, value]) => [name.toLowerCase(), value]),
  ),
  NODE_USE_ENV_PROXY: '1',
  WARROOM_ROUTES: `${PROXY_URL}/routes`,
};

/**
 * The room's only route to the network. It accepts connections on a loopback port, and hands each one to a `tunnel`
 * request, which carries it to the gateway's egress proxy.
 */
export class ProxyListener {
  readonly #queuedSockets: Socket[] = [];
  readonly #waitingTunnels = new Set<() => void>();

  listen(): void {
    const server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, (socket) => {
      socket.on('error', () => {}).setTimeout(QUEUE_TIMEOUT_MS, () => socket.destroy());
      this.#queuedSockets.push(socket);
      for (const wake of this.#waitingTunnels) wake();
    });
    server.maxConnections = MAX_CONNECTIONS;
    server.listen(PROXY_PORT, '127.0.0.1');
  }

  /** Waits for a connection, announces it on `channel`, and then relays bytes in both directions until it ends. */
  async tunnel(channel: IncomingRequest): Promise<Record<string, never>> {
    const socket = await this.#waitForConnection(channel);
    socket.setTimeout(0);
    const forwardToSocket = async () => {
      for await (const bytes of channel.content())
        await new Promise((resolve) => socket.write(bytes, resolve));
      await new Promise<void>((resolve) => socket.end(resolve));
    };
    const forwardToGateway = async () => {
      // The cast is safe because a socket without an encoding yields buffers.
      for await (const bytes of socket.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>)
        await channel.sendContent(bytes);
      channel.end();
    };
    try {
      await channel.sendJson({ connected: true });
      await Promise.race([Promise.all([forwardToSocket(), forwardToGateway()]), channel.whenAbandoned]);
    } catch {
      // One of the two sides has disconnected.
    }
    socket.destroy();
    return {};
  }

  async #waitForConnection(channel: IncomingRequest): Promise<Socket> {
    while (!channel.isAbandoned) {
      const socket = this.#queuedSockets.shift();
      if (socket && !socket.destroyed) return socket;
      if (socket) continue;
      let wake = () => {};
      await new Promise<void>((resolve) => {
        wake = resolve;
        this.#waitingTunnels.add(wake);
        void channel.whenAbandoned.then(resolve);
      });
      this.#waitingTunnels.delete(wake);
    }
    throw new RequestError('not_found', 'The gateway has disconnected.');
  }
}

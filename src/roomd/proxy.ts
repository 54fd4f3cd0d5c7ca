import { createServer, type Socket } from 'node:net';
import { PROXY_PORT, RequestError } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';

/** Connections that the gateway has not accepted yet wait in a queue, also while it restarts. These limit the queue. */
const MAX_OPEN = 512;
const WAIT_MS = 120_000;

const ADDRESS = `http://127.0.0.1:${PROXY_PORT}`;
const SETTINGS = { HTTP_PROXY: ADDRESS, HTTPS_PROXY: ADDRESS, NO_PROXY: 'localhost,127.0.0.1,::1,room' };

/** The proxy environment variables, in both upper and lower case because programs differ in which they read. */
export const PROXY_VARIABLES: Record<string, string> = {
  ...SETTINGS,
  ...Object.fromEntries(Object.entries(SETTINGS).map(([name, value]) => [name.toLowerCase(), value])),
  NODE_USE_ENV_PROXY: '1',
  WARROOM_ROUTES: `${ADDRESS}/routes`,
};

/**
 * The room's only route to the network. It accepts connections on a loopback port, and hands each one to a `tunnel`
 * request, which carries it to the gateway's egress proxy.
 */
export class ProxyPort {
  readonly #waiting: Socket[] = [];
  readonly #takers = new Set<() => void>();

  listen(): void {
    const server = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true }, (socket) => {
      socket.on('error', () => {}).setTimeout(WAIT_MS, () => socket.destroy());
      this.#waiting.push(socket);
      for (const wake of this.#takers) wake();
    });
    server.maxConnections = MAX_OPEN;
    server.listen(PROXY_PORT, '127.0.0.1');
  }

  /** Waits for a connection, announces it on `channel`, and then relays bytes in both directions until it ends. */
  async tunnel(channel: Asked): Promise<Record<string, never>> {
    const socket = await this.#next(channel);
    socket.setTimeout(0);
    const inward = async () => {
      for await (const bytes of channel.content())
        await new Promise((resolve) => socket.write(bytes, resolve));
      await new Promise<void>((resolve) => socket.end(resolve));
    };
    const outward = async () => {
      // The cast is safe because a socket without an encoding yields buffers.
      for await (const bytes of socket.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>)
        await channel.sendContent(bytes);
      channel.end();
    };
    try {
      await channel.sendJson({ connected: true });
      await Promise.race([Promise.all([inward(), outward()]), channel.given]);
    } catch {
      // One of the two sides has disconnected.
    }
    socket.destroy();
    return {};
  }

  async #next(channel: Asked): Promise<Socket> {
    while (!channel.abandoned) {
      const socket = this.#waiting.shift();
      if (socket && !socket.destroyed) return socket;
      if (socket) continue;
      let wake = () => {};
      await new Promise<void>((resolve) => {
        wake = resolve;
        this.#takers.add(wake);
        void channel.given.then(resolve);
      });
      this.#takers.delete(wake);
    }
    throw new RequestError('not_found', 'The gateway has disconnected.');
  }
}

/** Networking for roomd in a Pod, where the gateway cannot attach to roomd's standard input. */
import { connect, type ListenOptions } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer } from 'node:tls';
import { pskServerOptions } from '../../wire/tls-psk.ts';
import type { RoomdRequests } from '../../wire/requests.ts';

/** Listens for TLS connections, and calls `onGateway` only for a peer that proves that it has `key`. */
export function listenForGateway(
  address: ListenOptions,
  key: Buffer,
  onGateway: (socket: Duplex) => void,
): void {
  const server = createServer({ ...pskServerOptions(key), noDelay: true }, (socket) => {
    onGateway(socket.on('error', () => {}));
  });
  server.on('tlsClientError', (_, socket) => socket.destroy());
  server.listen(address);
}

/** Tests whether a TCP connection can be opened. The gateway uses this to check that a Pod's network is isolated. */
export function dial({ host, port, timeoutMs }: RoomdRequests['dial']): Promise<{ reached: boolean }> {
  return new Promise((resolve) => {
    const finish = (reached: boolean) => () => {
      socket.destroy();
      resolve({ reached });
    };
    const socket = connect({ host, port, timeout: timeoutMs }, finish(true));
    socket.on('timeout', finish(false)).on('error', finish(false));
  });
}

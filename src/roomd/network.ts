/** How roomd is reached in a Pod, where nothing can attach to its standard input. */
import { connect, type ListenOptions } from 'node:net';
import type { Duplex } from 'node:stream';
import { createServer } from 'node:tls';
import { pskServerOptions } from '../wire/psk.ts';
import type { Requests } from '../wire/requests.ts';

/** Only a peer that has the key gets as far as `onGateway`. */
export function listen(place: ListenOptions, key: Buffer, onGateway: (socket: Duplex) => void): void {
  const server = createServer({ ...pskServerOptions(key), noDelay: true }, (socket) => {
    onGateway(socket.on('error', () => {}));
  });
  server.on('tlsClientError', (_, socket) => socket.destroy());
  server.listen(place);
}

export function dial({ host, port, timeoutMs }: Requests['dial']): Promise<{ reached: boolean }> {
  return new Promise((resolve) => {
    const finish = (reached: boolean) => () => {
      socket.destroy();
      resolve({ reached });
    };
    const socket = connect({ host, port, timeout: timeoutMs }, finish(true));
    socket.on('timeout', finish(false)).on('error', finish(false));
  });
}

import { once } from 'node:events';
import { connect, type TLSSocket } from 'node:tls';
import { pskClientOptions } from '../../wire/psk.ts';

const CONNECT_MS = 1500;
/** This is generous, because a roomd with a small CPU limit can be slow to answer. */
const HANDSHAKE_MS = 10_000;

/**
 * Opens a TLS connection to a roomd. The pre-shared `key` authenticates both sides, so the handshake fails if another
 * Pod has taken over the address.
 */
export async function dial(host: string, port: number, key: Buffer): Promise<TLSSocket> {
  const socket = connect({ host, port, ...pskClientOptions(key) }).on('error', () => {});
  const giveUp = () => socket.destroy(new Error(`no answer from port ${port} of ${host}`));
  let timer = setTimeout(giveUp, CONNECT_MS);
  socket.once('connect', () => {
    clearTimeout(timer);
    timer = setTimeout(giveUp, HANDSHAKE_MS);
  });
  await once(socket, 'secureConnect').finally(() => clearTimeout(timer));
  return socket.setNoDelay(true);
}

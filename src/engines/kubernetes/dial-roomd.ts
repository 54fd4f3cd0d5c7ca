import { once } from 'node:events';
import { connect, type TLSSocket } from 'node:tls';
import { pskClientOptions } from '../../wire/tls-psk.ts';

const CONNECT_TIMEOUT_MS = 1500;
/** This is generous, because a roomd with a small CPU limit can be slow to answer. */
const HANDSHAKE_TIMEOUT_MS = 10_000;

/**
 * Opens a TLS connection to a roomd. The pre-shared `key` authenticates both sides, so the handshake fails if another
 * Pod has taken over the address.
 */
export async function dialRoomd(host: string, port: number, key: Buffer): Promise<TLSSocket> {
  const socket = connect({ host, port, ...pskClientOptions(key) }).on('error', () => {});
  const onTimeout = () => socket.destroy(new Error(`no answer from port ${port} of ${host}`));
  let timer = setTimeout(onTimeout, CONNECT_TIMEOUT_MS);
  socket.once('connect', () => {
    clearTimeout(timer);
    timer = setTimeout(onTimeout, HANDSHAKE_TIMEOUT_MS);
  });
  await once(socket, 'secureConnect').finally(() => clearTimeout(timer));
  return socket.setNoDelay(true);
}

import { once } from 'node:events';
import { createServer } from 'node:net';

/**
 * Finds a free port. It is below the kernel's ephemeral range, so it stays free while a server that uses it restarts.
 */
export async function findFreePort() {
  for (;;) {
    const port = 20_000 + Math.floor(Math.random() * 12_000);
    const server = createServer().listen(port, '127.0.0.1');
    if (await once(server, 'listening').catch(() => false)) {
      await once(server.close(), 'close');
      return port;
    }
  }
}

import { once } from 'node:events';
import { createServer } from 'node:net';

/** A port that is free now. It lies below those that the kernel hands out, so that it stays free through a restart. */
export async function freePort() {
  for (;;) {
    const port = 20_000 + Math.floor(Math.random() * 12_000);
    const server = createServer().listen(port, '127.0.0.1');
    if (await once(server, 'listening').catch(() => false)) {
      await once(server.close(), 'close');
      return port;
    }
  }
}

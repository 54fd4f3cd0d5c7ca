import { Duplex } from 'node:stream';
import type { Channel } from './channel.ts';

const asError = (error: unknown) => (error instanceof Error ? error : new Error(String(error)));

/** A channel's bytes as a stream, each direction of which ends by itself. */
export function streamOf(channel: Channel, onMove: () => void): Duplex {
  return new Duplex({
    read() {
      onMove();
      channel.next().then(
        (item) =>
          item && !item.bytes?.length
            ? this.destroy(new Error('an item that is not bytes'))
            : this.push(item?.bytes ?? null),
        (error: unknown) => this.destroy(asError(error)),
      );
    },
    write(chunk: Buffer, _, done) {
      onMove();
      // The peer has gone, and what it sent last may still be unread. Reading finds that out.
      channel.sendContent(chunk).then(
        () => done(),
        () => done(),
      );
    },
    final(done) {
      channel.end();
      done();
    },
  }).on('error', () => {});
}

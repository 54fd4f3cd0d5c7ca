import { Duplex } from 'node:stream';
import type { WireChannel } from './wire-channel.ts';

const asError = (error: unknown) => (error instanceof Error ? error : new Error(String(error)));

/**
 * Wraps a channel's bytes in a duplex stream whose two directions end independently.
 * Calls `onActivity` on every read and write.
 */
export function createChannelStream(channel: WireChannel, onActivity: () => void): Duplex {
  return new Duplex({
    read() {
      onActivity();
      channel.next().then(
        (item) =>
          item && !item.bytes?.length
            ? this.destroy(new Error('the channel carried an item that is empty or is not bytes'))
            : this.push(item?.bytes ?? null),
        (error: unknown) => this.destroy(asError(error)),
      );
    },
    write(chunk: Buffer, _, done) {
      onActivity();
      // A failed send means that the peer has gone. The failure is ignored here because the peer's last bytes may
      // still be unread, and destroying the stream would lose them. The read side reports the end.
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

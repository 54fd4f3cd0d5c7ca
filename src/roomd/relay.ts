import { setTimeout as sleep } from 'node:timers/promises';
import { encodePiece, GLIMPSE_EVERY_MS } from '../wire/output.ts';
import type { Exit } from '../wire/replies.ts';
import { type Offsets, STREAMS } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { Operation } from './operation.ts';

const GATHER_MS = 5;

/**
 * Sends a run's output to the gateway, starting at the offsets `from`, and returns how the command exited.
 * If this function fails, the command keeps running.
 */
export async function relay(operation: Operation, from: Offsets, channel: Asked): Promise<Exit> {
  const sent = { ...from };
  const shown = { ...from };
  let announced = false;
  let glimpsedAt = 0;
  let changed: boolean;
  let wake = () => {};
  const notice = () => {
    changed = true;
    wake();
  };
  // This also wakes an earlier call for the same run, which then finds that its request was abandoned.
  operation.replaceChangeListener(notice);
  void hearWhatIsStored(operation, channel).catch(notice);

  for (;;) {
    changed = false;
    const { exit } = operation;
    if (channel.abandoned) throw new Error('the gateway no longer follows the operation');
    if (operation.lasting && !announced) {
      announced = true;
      await channel.sendJson({ started: true });
    }
    let glimpseWaits = false;
    for (const stream of operation.lasting || exit ? STREAMS : []) {
      const backlog = operation.output[stream];
      const piece = backlog.next(sent[stream]);
      const glimpse = piece ? undefined : backlog.glimpse(Math.max(sent[stream], shown[stream]));
      if (piece) {
        changed = true;
        sent[stream] = piece.offset + piece.bytes.length;
        await channel.sendBytes(encodePiece({ stream, ...piece, glimpse: false }));
      } else if (glimpse && performance.now() - glimpsedAt >= GLIMPSE_EVERY_MS) {
        glimpsedAt = performance.now();
        shown[stream] = glimpse.offset + glimpse.bytes.length;
        await channel.sendBytes(encodePiece({ stream, ...glimpse, glimpse: true }));
      } else if (glimpse) glimpseWaits = true;
    }
    if (changed) continue;
    if (exit) return exit;
    if (!glimpseWaits) await new Promise<void>((resolve) => (wake = resolve));
    // Let output accumulate, so that a command that writes one byte at a time does not cost one frame per byte.
    if (announced && !operation.exit) await sleep(GATHER_MS);
  }
}

async function hearWhatIsStored(operation: Operation, channel: Asked): Promise<void> {
  // The cast is safe because the gateway sends only offsets on this channel.
  for (let item = await channel.next(); item; item = await channel.next())
    operation.stored(item.json as Offsets);
}

import { setTimeout as sleep } from 'node:timers/promises';
import { encodePiece, GLIMPSE_EVERY_MS } from '../wire/output.ts';
import type { Exit } from '../wire/replies.ts';
import { type Offsets, STREAMS } from '../wire/requests.ts';
import type { Asked } from '../wire/responder.ts';
import type { Operation } from './operation.ts';

const GATHER_MS = 5;

/** Sends an operation's output from `from` on, and gives its exit. The operation goes on if this fails. */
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
  // An earlier relay learns here that it was abandoned.
  operation.onChange();
  operation.onChange = notice;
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
    // A command that writes a byte at a time should not cost a frame for each.
    if (announced && !operation.exit) await sleep(GATHER_MS);
  }
}

async function hearWhatIsStored(operation: Operation, channel: Asked): Promise<void> {
  // The cast is safe: the gateway sends nothing else here.
  for (let item = await channel.next(); item; item = await channel.next())
    operation.stored(item.json as Offsets);
}

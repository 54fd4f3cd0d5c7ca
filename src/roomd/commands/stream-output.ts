import { setTimeout as sleep } from 'node:timers/promises';
import { encodeOutputChunk, TAIL_PREVIEW_INTERVAL_MS } from '../../wire/output-chunk.ts';
import type { CommandExit } from '../../wire/replies.ts';
import { type StreamOffsets, STREAM_NAMES } from '../../wire/requests.ts';
import type { IncomingRequest } from '../../wire/responder.ts';
import type { CommandRun } from './command-run.ts';

const BATCH_DELAY_MS = 5;

/**
 * Sends a run's output to the gateway, starting at the offsets `from`, and returns how the command exited.
 * If this function fails, the command keeps running.
 */
export async function streamOutput(
  run: CommandRun,
  from: StreamOffsets,
  channel: IncomingRequest,
): Promise<CommandExit> {
  const sentOffsets = { ...from };
  const previewedOffsets = { ...from };
  let hasAnnouncedStart = false;
  let lastPreviewAt = 0;
  let hasChanged: boolean;
  let wake = () => {};
  const onChange = () => {
    hasChanged = true;
    wake();
  };
  // This also wakes an earlier call for the same run, which then finds that its request was abandoned.
  run.replaceChangeListener(onChange);
  void receiveAcknowledgements(run, channel).catch(onChange);

  for (;;) {
    hasChanged = false;
    const { exit } = run;
    if (channel.isAbandoned) throw new Error('the gateway no longer follows the operation');
    if (run.isStreaming && !hasAnnouncedStart) {
      hasAnnouncedStart = true;
      await channel.sendJson({ started: true });
    }
    let isPreviewPending = false;
    for (const stream of run.isStreaming || exit ? STREAM_NAMES : []) {
      const buffer = run.output[stream];
      const chunk = buffer.peek(sentOffsets[stream]);
      const preview = chunk
        ? undefined
        : buffer.tailPreview(Math.max(sentOffsets[stream], previewedOffsets[stream]));
      if (chunk) {
        hasChanged = true;
        sentOffsets[stream] = chunk.offset + chunk.bytes.length;
        await channel.sendBytes(encodeOutputChunk({ stream, ...chunk, isTailPreview: false }));
      } else if (preview && performance.now() - lastPreviewAt >= TAIL_PREVIEW_INTERVAL_MS) {
        lastPreviewAt = performance.now();
        previewedOffsets[stream] = preview.offset + preview.bytes.length;
        await channel.sendBytes(encodeOutputChunk({ stream, ...preview, isTailPreview: true }));
      } else if (preview) isPreviewPending = true;
    }
    if (hasChanged) continue;
    if (exit) return exit;
    if (!isPreviewPending) await new Promise<void>((resolve) => (wake = resolve));
    // Let output accumulate, so that a command that writes one byte at a time does not cost one frame per byte.
    if (hasAnnouncedStart && !run.exit) await sleep(BATCH_DELAY_MS);
  }
}

async function receiveAcknowledgements(run: CommandRun, channel: IncomingRequest): Promise<void> {
  // The cast is safe because the gateway sends only offsets on this channel.
  for (let item = await channel.next(); item; item = await channel.next())
    run.acknowledgeStored(item.json as StreamOffsets);
}

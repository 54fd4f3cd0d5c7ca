import type { Writable } from 'node:stream';
import { encodeFrame } from './frames.ts';

export type WriteFrame = (type: number, channel: number, payload?: Uint8Array) => void;

/**
 * Returns a function that writes frames to `output`. Frames written in the same tick are batched into one system
 * call, because on Docker every write passes through the daemon and the container's shim before it reaches the peer.
 */
export function createFrameWriter(output: Writable): WriteFrame {
  let pendingFrames: Buffer[] = [];
  const flush = () => {
    const frames = pendingFrames;
    pendingFrames = [];
    if (!output.destroyed) output.write(frames.length === 1 ? frames[0] : Buffer.concat(frames));
  };
  return (type, channel, payload) => {
    pendingFrames.push(encodeFrame(type, channel, payload));
    if (pendingFrames.length === 1) process.nextTick(flush);
  };
}

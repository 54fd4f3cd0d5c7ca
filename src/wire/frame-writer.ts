import type { Writable } from 'node:stream';
import { encodeFrame } from './frames.ts';

export type WriteFrame = (type: number, channel: number, payload?: Uint8Array) => void;

/** Frames written in one turn leave in one system call: each write wakes three processes on its way. */
export function frameWriter(output: Writable): WriteFrame {
  let waiting: Buffer[] = [];
  const flush = () => {
    const frames = waiting;
    waiting = [];
    if (!output.destroyed) output.write(frames.length === 1 ? frames[0] : Buffer.concat(frames));
  };
  return (type, channel, payload) => {
    if (waiting.push(encodeFrame(type, channel, payload)) === 1) process.nextTick(flush);
  };
}

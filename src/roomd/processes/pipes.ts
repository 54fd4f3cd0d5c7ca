/** Creates real pipes for commands. Node would give a child sockets instead, on which `echo > /dev/stderr` fails. */
import { closeSync, constants, readSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { libc, systemError } from '../system/libc.ts';

const O_CLOEXEC = 0o2000000;
const F_SETFL = 4;
/** The most that a pipe can hold. Any data beyond this after a command exits comes from a background process. */
const PIPE_CAPACITY_BYTES = 1024 * 1024;

/** All reads share this buffer, so that a flood of output creates no garbage to collect. */
const readBuffer = Buffer.allocUnsafe(64 * 1024);

/** Receives bytes that are valid only during the call. Returns `false` to pause reading. */
export type OutputSink = (bytes: Buffer) => boolean;

function openPipe(): { read: number; write: number } {
  const ends = new Int32Array(2);
  if (libc().pipe2(ends, O_CLOEXEC) !== 0) throw systemError('pipe2');
  const [read = 0, write = 0] = ends;
  return { read, write };
}

/** Opens a pipe, and wraps roomd's end in a stream. The code that starts the child must close `childEnd`. */
export function openStreamPipe(direction: 'to child' | 'from child'): { childEnd: number; stream: Socket } {
  const { read, write } = openPipe();
  const writable = direction === 'to child';
  const stream = new Socket({ fd: writable ? write : read, readable: !writable, writable });
  return { childEnd: writable ? read : write, stream: stream.on('error', () => {}) };
}

/**
 * The pipe for one output stream of a command. It is read synchronously until `resume` is called, because that is
 * cheaper for a quick command than registering the pipe with the event loop.
 */
export class OutputPipe {
  /** The write end. The code that starts the child must close it. */
  readonly childEnd: number;
  readonly #fd: number;
  #socket: Socket | undefined;
  #isDiscarding = false;

  constructor(private readonly sink: OutputSink) {
    ({ read: this.#fd, write: this.childEnd } = openPipe());
    libc().fcntl(this.#fd, F_SETFL, constants.O_NONBLOCK);
  }

  /** Delivers up to one buffer of the waiting data. Use it only before the first call to `resume`. */
  poll(): void {
    this.#read(0);
  }

  /** Starts or resumes reading through the event loop. */
  resume(): void {
    // The cast allows `onread`, which the constructor accepts although its type omits it.
    this.#socket ??= new Socket({
      fd: this.#fd,
      writable: false,
      onread: { buffer: readBuffer, callback: (length: number) => this.#deliver(length) },
    } as SocketConstructorOpts).on('error', () => {});
    this.#socket.resume();
  }

  /** Delivers the remaining output after the command has exited. Later output of background processes is discarded. */
  drain(): void {
    // A socket that has reached the end of the data has already closed the descriptor.
    if (this.#socket?.destroyed) return;
    if (!this.#read(PIPE_CAPACITY_BYTES)) {
      // A background process still has the write end open. Keep reading, so that it never blocks on a full pipe.
      this.#isDiscarding = true;
      this.resume();
    } else if (this.#socket) this.#socket.destroy();
    else closeSync(this.#fd);
  }

  /** Passes the first `length` bytes of the read buffer to the sink. Returns `false` if reading should pause. */
  #deliver(length: number): boolean {
    if (this.#isDiscarding) return true;
    return this.sink(readBuffer.subarray(0, length));
  }

  /** Reads until the pipe is empty or more than `limit` bytes were read. Returns whether all writers have closed it. */
  #read(limit: number): boolean {
    try {
      for (let total = 0; total <= limit;) {
        const length = readSync(this.#fd, readBuffer);
        if (length === 0) return true;
        this.#deliver(length);
        total += length;
      }
    } catch {
      // EAGAIN: the pipe is empty, but still open.
    }
    return false;
  }
}

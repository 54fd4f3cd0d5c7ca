/** Real pipes for commands. Node would give a child sockets, on which `echo > /dev/stderr` fails. */
import { closeSync, constants, readSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { libc, systemError } from './libc.ts';

const O_CLOEXEC = 0o2000000;
const F_SETFL = 4;
/** The most that a pipe can hold. More than this after an exit comes from a process in the background. */
const PIPE_CAPACITY = 1024 * 1024;

/** Every read lands here, so that a flood of output makes no garbage. */
const scratch = Buffer.allocUnsafe(64 * 1024);

/** Takes bytes that are valid only during the call. False asks for a pause. */
export type Sink = (bytes: Buffer) => boolean;

function openPipe(): { read: number; write: number } {
  const ends = new Int32Array(2);
  if (libc().pipe2(ends, O_CLOEXEC) !== 0) throw systemError('pipe2');
  const [read = 0, write = 0] = ends;
  return { read, write };
}

/** A pipe whose end in roomd is a stream. Whoever starts the child closes `childEnd`. */
export function openStreamPipe(direction: 'to child' | 'from child'): { childEnd: number; stream: Socket } {
  const { read, write } = openPipe();
  const writable = direction === 'to child';
  const stream = new Socket({ fd: writable ? write : read, readable: !writable, writable });
  return { childEnd: writable ? read : write, stream: stream.on('error', () => {}) };
}

/** One output stream of a command. A quick command's is read directly, which costs less than a watcher. */
export class OutputPipe {
  /** Whoever starts the child closes it. */
  readonly childEnd: number;
  readonly #fd: number;
  #socket: Socket | undefined;

  constructor(private sink: Sink) {
    ({ read: this.#fd, write: this.childEnd } = openPipe());
    libc().fcntl(this.#fd, F_SETFL, constants.O_NONBLOCK);
  }

  /** Delivers some of what is waiting, before `flow` has been called. */
  poll(): void {
    this.#read(0);
  }

  /** Starts reading, or resumes it. */
  flow(): void {
    // The cast adds `onread`, which the constructor takes and its type leaves out.
    this.#socket ??= new Socket({
      fd: this.#fd,
      writable: false,
      onread: { buffer: scratch, callback: (length: number) => this.sink(scratch.subarray(0, length)) },
    } as SocketConstructorOpts).on('error', () => {});
    this.#socket.resume();
  }

  /** The command has exited: delivers what it wrote. What its background writes later is thrown away. */
  drain(): void {
    // A socket that has seen the end has closed the descriptor.
    if (this.#socket?.destroyed) return;
    if (!this.#read(PIPE_CAPACITY)) {
      // A process in the background holds the other end, and must not block.
      this.sink = () => true;
      this.flow();
    } else if (this.#socket) this.#socket.destroy();
    else closeSync(this.#fd);
  }

  /** Reads until it has more than `limit`, and says whether the last writer has gone. */
  #read(limit: number): boolean {
    try {
      for (let total = 0; total <= limit;) {
        const length = readSync(this.#fd, scratch);
        if (length === 0) return true;
        this.sink(scratch.subarray(0, length));
        total += length;
      }
    } catch {
      // EAGAIN: it is empty, and still open.
    }
    return false;
  }
}

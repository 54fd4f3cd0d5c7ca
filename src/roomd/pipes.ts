/**
 * Pipes for a command's output. Node gives a child sockets, and `echo > /dev/stderr` fails on a socket.
 * So roomd keeps FIFOs, made by the image's `mkfifo` and unlinked at once. Without one, sockets serve.
 */
import { spawnSync } from 'node:child_process';
import { closeSync, constants, mkdtempSync, openSync, readSync, rmSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';

const BATCH = 8;
const READ = constants.O_RDONLY | constants.O_NONBLOCK;
/** The most that a pipe can hold. More than this after an exit comes from a process in the background. */
const PIPE_CAPACITY = 1024 * 1024;

/** Every read lands here, so that a flood of output makes no garbage. */
const scratch = Buffer.allocUnsafe(64 * 1024);

/** Takes bytes that are valid only during the call. False asks for a pause. */
export type Sink = (bytes: Buffer) => boolean;

export interface Pipe {
  /** For `spawn`'s `stdio`. */
  readonly childEnd: number | 'pipe';
  /** The child has been spawned, or has failed to be. */
  spawned(socket: Readable | null | undefined): void;
  /** Delivers some of what is waiting, before `flow` has been called. */
  poll(): void;
  /** Starts reading, or resumes it. */
  flow(): void;
  /** The command has exited: delivers what it wrote. What its background writes later is thrown away. */
  drain(): Promise<void> | void;
}

export class Pipes {
  readonly #idle: number[] = [];
  #possible = true;

  constructor(private readonly env: Record<string, string>) {
    this.#make();
  }

  take(sink: Sink): Pipe {
    if (this.#idle.length === 0 && this.#possible) this.#make();
    const fd = this.#idle.pop();
    return fd === undefined ? new SocketPipe(sink) : new FifoPipe(fd, sink, () => this.#idle.push(fd));
  }

  #make(): void {
    try {
      const folder = mkdtempSync('/dev/shm/.pipes-');
      try {
        const names = Array.from({ length: BATCH }, (_, index) => `${folder}/${index}`);
        const { error } = spawnSync('mkfifo', names, { env: this.env, stdio: 'ignore', timeout: 5000 });
        this.#possible = !(error && 'code' in error && error.code === 'ENOENT');
        for (const name of names) this.#idle.push(openSync(name, READ));
      } finally {
        rmSync(folder, { recursive: true, force: true });
      }
    } catch {
      // No `mkfifo`, or no room for one more process just now: this command gets sockets.
    }
  }
}

class FifoPipe implements Pipe {
  readonly childEnd: number;
  #socket: Socket | undefined;

  constructor(
    private readonly fd: number,
    private sink: Sink,
    private readonly giveBack: () => void,
  ) {
    this.childEnd = openSync(`/proc/self/fd/${fd}`, constants.O_WRONLY);
  }

  spawned(): void {
    closeSync(this.childEnd);
  }

  poll(): void {
    this.#read(0);
  }

  flow(): void {
    if (!this.#socket) {
      // The cast adds `onread`, which the constructor takes and its type leaves out.
      this.#socket = new Socket({
        fd: openSync(`/proc/self/fd/${this.fd}`, READ),
        writable: false,
        onread: { buffer: scratch, callback: (length: number) => this.sink(scratch.subarray(0, length)) },
      } as SocketConstructorOpts).on('error', () => {});
    }
    this.#socket.resume();
  }

  drain(): void {
    if (this.#read(PIPE_CAPACITY)) {
      this.#socket?.destroy();
      this.giveBack();
      return;
    }
    // A process in the background holds the other end. It must neither block nor write to a later command.
    this.sink = () => true;
    this.flow();
    closeSync(this.fd);
  }

  /** Reads until it has more than `limit`, and says whether the last writer has gone. */
  #read(limit: number): boolean {
    try {
      for (let total = 0; total <= limit;) {
        const length = readSync(this.fd, scratch);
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

class SocketPipe implements Pipe {
  readonly childEnd = 'pipe';
  #socket: Readable | undefined;
  #draining = false;
  #received = 0;

  constructor(private sink: Sink) {}

  spawned(socket: Readable | null | undefined): void {
    this.#socket = socket ?? undefined;
    socket?.on('error', () => {});
    socket?.on('data', (bytes: Buffer) => {
      this.#received += bytes.length;
      if (!this.sink(bytes) && !this.#draining) socket.pause();
    });
  }

  /** A socket is read from the start. */
  poll(): void {}

  flow(): void {
    this.#socket?.resume();
  }

  async drain(): Promise<void> {
    this.#draining = true;
    this.flow();
    const limit = this.#received + PIPE_CAPACITY;
    // A timer can fire before the loop has looked for input, so it takes two quiet rounds to be sure.
    for (let quiet = 0; quiet < 2 && this.#socket?.readable && this.#received < limit;) {
      const before = this.#received;
      await sleep(2);
      quiet = this.#received === before ? quiet + 1 : 0;
    }
    this.sink = () => true;
  }
}

import { Duplex } from 'node:stream';
import { ByteWindow } from '../../wire/byte-window.ts';
import { WireError } from '../../wire/frames.ts';
import type { Attachment } from '../engine.ts';
import type { DockerApi } from './api.ts';

const HEADER = 8;
const STDOUT = 1;
const MAX_COMPLAINT_BYTES = 1024 * 1024;

export async function attachTo(api: DockerApi, container: string): Promise<Attachment> {
  const options = { stream: true, stdin: true, stdout: true, stderr: true, hijack: true };
  const stream = await api.ask(async (docker, deadline) => {
    // The cast is safe: a hijacked connection is a socket.
    const attached = new ContainerStream((await docker.getContainer(container).attach(options)) as Duplex);
    return deadline.aborted ? attached.destroy() : attached;
  });
  return { stream, complaints: () => stream.complaints.view().toString().trim() };
}

/**
 * A container's stdin and stdout as one stream. Docker multiplexes stdout and stderr into blocks, each after a header
 * that gives the stream and the length. dockerode's own demultiplexer copies every block and ignores backpressure.
 */
class ContainerStream extends Duplex {
  readonly complaints = new ByteWindow(1024);
  readonly #header = Buffer.alloc(HEADER);
  #filled = 0;
  #remaining = 0;
  #complained = 0;

  constructor(private readonly socket: Duplex) {
    super();
    // An error can occur before the stream's user has added a listener. The user then finds out from `destroyed`.
    this.on('error', () => {});
    socket.on('data', (chunk: Buffer) => this.#split(chunk));
    socket.on('error', (error) => this.destroy(error));
    for (const event of ['end', 'close']) socket.on(event, () => this.push(null));
  }

  override _read(): void {
    this.socket.resume();
  }

  override _write(chunk: Buffer, _: BufferEncoding, done: () => void): void {
    this.socket.write(chunk, () => done());
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.socket.destroy();
    done(error);
  }

  #split(chunk: Buffer): void {
    for (let at = 0; at < chunk.length && !this.destroyed;) {
      if (this.#remaining === 0) {
        const copied = chunk.copy(this.#header, this.#filled, at);
        at += copied;
        this.#filled = (this.#filled + copied) % HEADER;
        if (this.#filled === 0) this.#remaining = this.#header.readUInt32BE(4);
        continue;
      }
      const part = chunk.subarray(at, at + this.#remaining);
      at += part.length;
      this.#remaining -= part.length;
      if (this.#header[0] !== STDOUT) this.#complain(part);
      else if (!this.push(part)) this.socket.pause();
    }
  }

  #complain(bytes: Buffer): void {
    this.complaints.push(bytes);
    this.#complained += bytes.length;
    if (this.#complained > MAX_COMPLAINT_BYTES) this.destroy(new WireError('flooded its standard error'));
  }
}

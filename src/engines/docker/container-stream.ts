import { Duplex } from 'node:stream';
import { ByteWindow } from '../../wire/byte-window.ts';
import { WireError } from '../../wire/frames.ts';
import type { RoomdStream } from '../engine.ts';
import type { DockerApi } from './client/docker-api.ts';

const HEADER_BYTES = 8;
const STDOUT_STREAM_ID = 1;
const MAX_STDERR_BYTES = 1024 * 1024;

export async function attachToContainer(api: DockerApi, container: string): Promise<RoomdStream> {
  const options = { stream: true, stdin: true, stdout: true, stderr: true, hijack: true };
  const stream = await api.request(async (docker, deadline) => {
    // The cast is safe: a hijacked connection is a socket.
    const attached = new ContainerStream((await docker.getContainer(container).attach(options)) as Duplex);
    return deadline.aborted ? attached.destroy() : attached;
  });
  return { stream, stderrTail: () => stream.stderrTail.view().toString().trim() };
}

/**
 * A container's stdin and stdout as one stream. Docker multiplexes stdout and stderr into blocks, each after a header
 * that gives the stream and the length. dockerode's own demultiplexer copies every block and ignores backpressure.
 */
class ContainerStream extends Duplex {
  readonly stderrTail = new ByteWindow(1024);
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #headerBytesRead = 0;
  #blockBytesRemaining = 0;
  #stderrBytes = 0;

  constructor(private readonly socket: Duplex) {
    super();
    // An error can occur before the stream's user has added a listener. The user then finds out from `destroyed`.
    this.on('error', () => {});
    socket.on('data', (chunk: Buffer) => this.#demultiplex(chunk));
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

  #demultiplex(chunk: Buffer): void {
    for (let offset = 0; offset < chunk.length && !this.destroyed;) {
      if (this.#blockBytesRemaining === 0) {
        const copied = chunk.copy(this.#header, this.#headerBytesRead, offset);
        offset += copied;
        this.#headerBytesRead = (this.#headerBytesRead + copied) % HEADER_BYTES;
        if (this.#headerBytesRead === 0) this.#blockBytesRemaining = this.#header.readUInt32BE(4);
        continue;
      }
      const part = chunk.subarray(offset, offset + this.#blockBytesRemaining);
      offset += part.length;
      this.#blockBytesRemaining -= part.length;
      if (this.#header[0] !== STDOUT_STREAM_ID) this.#recordStderr(part);
      else if (!this.push(part)) this.socket.pause();
    }
  }

  #recordStderr(bytes: Buffer): void {
    this.stderrTail.push(bytes);
    this.#stderrBytes += bytes.length;
    if (this.#stderrBytes > MAX_STDERR_BYTES) this.destroy(new WireError('flooded its standard error'));
  }
}

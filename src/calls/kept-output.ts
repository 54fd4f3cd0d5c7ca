import type { Chunk } from '../store/operation-records.ts';
import { ByteWindow } from '../wire/byte-window.ts';
import { MAX_PAYLOAD, WireError } from '../wire/frames.ts';
import { KEPT_HEAD, KEPT_TAIL, STORE_EVERY } from '../wire/output.ts';
import type { StreamName } from '../wire/requests.ts';

/**
 * Output gets a gap whenever the gateway was disconnected for long. Each gap starts a new row, so without a limit
 * roomd could create a row per byte.
 */
const MAX_GAPS = 1000;

/** Buffers one output stream of an operation, and cuts it into chunks for the store. */
export class KeptOutput {
  /**
   * `received` is the offset at which the next bytes are expected, and `stored` the offset up to which the store has
   * the output.
   */
  received = 0;
  stored = 0;
  /** The number of bytes that were kept. It is less than `received` if the output has gaps. */
  size = 0;
  #gaps = 0;
  readonly #sealed: Chunk[] = [];
  readonly #open = new ByteWindow(STORE_EVERY + MAX_PAYLOAD);

  /**
   * `redact` is applied to each whole chunk, so it also finds a secret that arrived in two parts. It must keep the
   * length.
   */
  constructor(
    private readonly stream: StreamName,
    private readonly redact = (bytes: Buffer) => bytes,
  ) {}

  add(offset: number, bytes: Buffer): void {
    if (offset < this.received) throw new WireError('sent the same output twice');
    if (offset > this.received) {
      if (++this.#gaps > MAX_GAPS) throw new WireError('sent output with too many gaps');
      this.#seal();
    }
    this.size += bytes.length;
    if (this.size > KEPT_HEAD + KEPT_TAIL) throw new WireError('sent more output than the limit allows');
    this.#open.push(bytes);
    this.received = offset + bytes.length;
    if (this.#open.length >= STORE_EVERY) this.#seal();
  }

  /** The next chunk to store. It stays here until `markStored` is called. */
  get due(): Chunk | undefined {
    return this.#sealed[0];
  }

  noteStored(chunk: Chunk): void {
    this.#sealed.shift();
    this.stored = chunk.start + chunk.bytes.length;
  }

  /** Accounts for a chunk that an earlier gateway stored. */
  restore(chunk: Chunk): void {
    this.size += chunk.bytes.length;
    this.received = this.stored = chunk.start + chunk.bytes.length;
  }

  /** Returns all the output that the store does not have yet. */
  unstored(): Chunk[] {
    return this.#open.length > 0 ? [...this.#sealed, this.#openChunk()] : [...this.#sealed];
  }

  #openChunk(): Chunk {
    return {
      stream: this.stream,
      start: this.received - this.#open.length,
      bytes: this.redact(Buffer.from(this.#open.view())),
    };
  }

  #seal(): void {
    if (this.#open.length > 0) this.#sealed.push(this.#openChunk());
    this.#open.clear();
  }
}

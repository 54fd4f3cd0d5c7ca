import type { Chunk } from '../store/operation-records.ts';
import { ByteWindow } from '../wire/byte-window.ts';
import { MAX_PAYLOAD, WireError } from '../wire/frames.ts';
import { KEPT_HEAD, KEPT_TAIL, STORE_EVERY } from '../wire/output.ts';
import type { StreamName } from '../wire/requests.ts';

/** Output has a gap each time that a gateway was away for long. Without a bound, roomd could make a row of each byte. */
const MAX_GAPS = 1000;

/** One stream's output on its way into the store. */
export class KeptOutput {
  /** Where the next piece is expected, and up to where the store has it all. */
  received = 0;
  stored = 0;
  /** How many bytes have been kept, which is less than `received` where there are gaps. */
  size = 0;
  #gaps = 0;
  readonly #sealed: Chunk[] = [];
  readonly #open = new ByteWindow(STORE_EVERY + MAX_PAYLOAD);

  /** `redact` sees each whole chunk, and so finds a secret that came in two pieces. It must keep the length. */
  constructor(
    private readonly stream: StreamName,
    private readonly redact = (bytes: Buffer) => bytes,
  ) {}

  add(offset: number, bytes: Buffer): void {
    if (offset < this.received) throw new WireError('output that it had sent before');
    if (offset > this.received) {
      if (++this.#gaps > MAX_GAPS) throw new WireError('output with too many gaps');
      this.#seal();
    }
    this.size += bytes.length;
    if (this.size > KEPT_HEAD + KEPT_TAIL) throw new WireError('more output than is kept');
    this.#open.push(bytes);
    this.received = offset + bytes.length;
    if (this.#open.length >= STORE_EVERY) this.#seal();
  }

  /** The next chunk to store. It stays here until `noteStored`. */
  get due(): Chunk | undefined {
    return this.#sealed[0];
  }

  noteStored(chunk: Chunk): void {
    this.#sealed.shift();
    this.stored = chunk.start + chunk.bytes.length;
  }

  /** For a chunk that an earlier gateway stored. */
  restore(chunk: Chunk): void {
    this.size += chunk.bytes.length;
    this.received = this.stored = chunk.start + chunk.bytes.length;
  }

  /** Everything that the store does not have yet. */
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

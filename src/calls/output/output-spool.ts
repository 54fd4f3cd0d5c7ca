import type { StoredChunk } from '../../store/table-stores/operation-store.ts';
import { ByteWindow } from '../../wire/byte-window.ts';
import { MAX_PAYLOAD_BYTES, WireError } from '../../wire/frames.ts';
import { KEPT_HEAD_BYTES, KEPT_TAIL_BYTES, STORE_THRESHOLD_BYTES } from '../../wire/output-chunk.ts';
import type { StreamName } from '../../wire/requests.ts';

/**
 * Output gets a gap whenever the gateway was disconnected for long. Each gap starts a new row, so without a limit
 * roomd could create a row per byte.
 */
const MAX_GAPS = 1000;

/** Buffers one output stream of an operation, and cuts it into chunks for the store. */
export class OutputSpool {
  /**
   * `received` is the offset at which the next bytes are expected, and `stored` the offset up to which the store has
   * the output.
   */
  received = 0;
  stored = 0;
  /** The number of bytes that were kept. It is less than `received` if the output has gaps. */
  size = 0;
  #gaps = 0;
  readonly #fullChunks: StoredChunk[] = [];
  readonly #pending = new ByteWindow(STORE_THRESHOLD_BYTES + MAX_PAYLOAD_BYTES);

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
      this.#closeChunk();
    }
    this.size += bytes.length;
    if (this.size > KEPT_HEAD_BYTES + KEPT_TAIL_BYTES)
      throw new WireError('sent more output than the limit allows');
    this.#pending.push(bytes);
    this.received = offset + bytes.length;
    if (this.#pending.length >= STORE_THRESHOLD_BYTES) this.#closeChunk();
  }

  /** The next chunk to store. It stays here until `markStored` is called. */
  get nextToStore(): StoredChunk | undefined {
    return this.#fullChunks[0];
  }

  markStored(chunk: StoredChunk): void {
    this.#fullChunks.shift();
    this.stored = chunk.start + chunk.bytes.length;
  }

  /** Accounts for a chunk that an earlier gateway stored. */
  restore(chunk: StoredChunk): void {
    this.size += chunk.bytes.length;
    this.received = this.stored = chunk.start + chunk.bytes.length;
  }

  /** Returns all the output that the store does not have yet. */
  listUnstored(): StoredChunk[] {
    return this.#pending.length > 0 ? [...this.#fullChunks, this.#pendingChunk()] : [...this.#fullChunks];
  }

  #pendingChunk(): StoredChunk {
    return {
      stream: this.stream,
      start: this.received - this.#pending.length,
      bytes: this.redact(Buffer.from(this.#pending.view())),
    };
  }

  #closeChunk(): void {
    if (this.#pending.length > 0) this.#fullChunks.push(this.#pendingChunk());
    this.#pending.clear();
  }
}

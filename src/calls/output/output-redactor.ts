import { findPartialSecretStart } from '../../wire/redaction.ts';

type OutputSink = (offset: number, bytes: Buffer) => void;

const bytesCache = new WeakMap<string[], Buffer[]>();

function toBytes(encodings: string[]): Buffer[] {
  const bytes = bytesCache.get(encodings) ?? encodings.map((encoding) => Buffer.from(encoding));
  bytesCache.set(encodings, bytes);
  return bytes;
}

/**
 * Redacts secrets in a stream of output. roomd can redact only the secrets that were injected into the room, so the
 * gateway redacts the rest. Each byte becomes one asterisk, so that offsets still match roomd's.
 */
export class OutputRedactor {
  /** The end of the previous chunk, held back because it may be the start of a secret. */
  #heldBack: { offset: number; bytes: Buffer } | undefined;

  /**
   * Output is held back only if it could begin one of the `injectedSecrets`, which the room already knows. Doing so
   * for the tenant's other secrets would let code in the room guess them letter by letter from the delay.
   */
  constructor(
    private readonly getEncodings: () => string[],
    private readonly injectedSecrets: Buffer[],
    private readonly sink: OutputSink,
  ) {}

  redact(bytes: Buffer): Buffer {
    let redacted = bytes;
    for (const secret of toBytes(this.getEncodings()))
      for (let at = bytes.indexOf(secret); at >= 0; at = bytes.indexOf(secret, at + secret.length)) {
        if (redacted === bytes) redacted = Buffer.from(bytes);
        redacted.fill('*', at, at + secret.length);
      }
    return redacted;
  }

  push(offset: number, chunk: Buffer): void {
    if (this.getEncodings().length === 0) return this.sink(offset, chunk);
    const heldBack = this.#heldBack ?? { offset, bytes: Buffer.alloc(0) };
    // After a reconnect, roomd sends the bytes that were held back again.
    const heldBytesToKeep = offset - heldBack.offset;
    if (heldBytesToKeep < 0 || heldBytesToKeep > heldBack.bytes.length) {
      this.end();
      return this.push(offset, chunk);
    }
    const bytes = this.redact(
      heldBytesToKeep > 0 ? Buffer.concat([heldBack.bytes.subarray(0, heldBytesToKeep), chunk]) : chunk,
    );
    const safeLength = findPartialSecretStart(bytes, this.injectedSecrets);
    const rest = Buffer.from(bytes.subarray(safeLength));
    this.#heldBack = rest.length > 0 ? { offset: heldBack.offset + safeLength, bytes: rest } : undefined;
    if (safeLength > 0) this.sink(heldBack.offset, bytes.subarray(0, safeLength));
  }

  end(): void {
    if (this.#heldBack) this.sink(this.#heldBack.offset, this.#heldBack.bytes);
    this.#heldBack = undefined;
  }
}

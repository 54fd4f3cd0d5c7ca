import { undecidedFrom } from '../wire/mask.ts';

type Take = (offset: number, bytes: Buffer) => void;

const encodings = new WeakMap<string[], Buffer[]>();

function encoded(forms: string[]): Buffer[] {
  const bytes = encodings.get(forms) ?? forms.map((form) => Buffer.from(form));
  encodings.set(forms, bytes);
  return bytes;
}

/**
 * Redacts secrets in a stream of output. roomd can redact only the secrets that were injected into the room, so the
 * gateway redacts the rest. Each byte becomes one asterisk, so that offsets still match roomd's.
 */
export class Veil {
  /** The end of the previous chunk, held back because it may be the start of a secret. */
  #held: { offset: number; bytes: Buffer } | undefined;

  /**
   * Only the start of an injected secret is held back. For any other secret, the delay would let code in the room
   * guess it letter by letter.
   */
  constructor(
    private readonly forms: () => string[],
    private readonly handed: Buffer[],
    private readonly take: Take,
  ) {}

  cover(bytes: Buffer): Buffer {
    let covered = bytes;
    for (const secret of encoded(this.forms()))
      for (let at = bytes.indexOf(secret); at >= 0; at = bytes.indexOf(secret, at + secret.length)) {
        if (covered === bytes) covered = Buffer.from(bytes);
        covered.fill('*', at, at + secret.length);
      }
    return covered;
  }

  push(offset: number, chunk: Buffer): void {
    if (this.forms().length === 0) return this.take(offset, chunk);
    const held = this.#held ?? { offset, bytes: Buffer.alloc(0) };
    // After a reconnect, roomd sends the bytes that were held back again.
    const before = offset - held.offset;
    if (before < 0 || before > held.bytes.length) {
      this.end();
      return this.push(offset, chunk);
    }
    const bytes = this.cover(before > 0 ? Buffer.concat([held.bytes.subarray(0, before), chunk]) : chunk);
    const decided = undecidedFrom(bytes, this.handed);
    const rest = Buffer.from(bytes.subarray(decided));
    this.#held = rest.length > 0 ? { offset: held.offset + decided, bytes: rest } : undefined;
    if (decided > 0) this.take(held.offset, bytes.subarray(0, decided));
  }

  end(): void {
    if (this.#held) this.take(this.#held.offset, this.#held.bytes);
    this.#held = undefined;
  }
}

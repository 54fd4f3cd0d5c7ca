/** The text that replaces a secret. */
export const MASK = '***';
/** Shorter values are not redacted, because they would match ordinary output too often. */
export const SHORTEST_SECRET = 6;
const MASK_BYTES = Buffer.from(MASK);

/** Returns each secret in its raw, JSON-escaped and URL-encoded forms, longest first. Skips very short secrets. */
export function formsOf(secrets: Iterable<string>): string[] {
  const forms = [...secrets]
    .filter(({ length }) => length >= SHORTEST_SECRET)
    .flatMap((each) => [each, JSON.stringify(each).slice(1, -1), encodeURIComponent(each.toWellFormed())]);
  return [...new Set(forms)].sort((a, b) => b.length - a.length);
}

/**
 * Redacts secrets in a byte stream that arrives in chunks. If a chunk ends with what may be the start of a secret,
 * those bytes are held back until the next chunk arrives.
 */
export class StreamMask {
  #held = Buffer.alloc(0);

  /** `secrets` must be sorted longest first. */
  constructor(private readonly secrets: Buffer[]) {}

  /** Returns the redacted bytes that are safe to pass on. The result may share memory with `chunk`. */
  push(chunk: Buffer): Buffer {
    if (this.secrets.length === 0) return chunk;
    const bytes = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk;
    return this.#mask(bytes, undecidedFrom(bytes, this.secrets));
  }

  /** Returns the bytes that were still held back, redacted. */
  end(): Buffer {
    return this.#mask(this.#held, this.#held.length);
  }

  /**
   * Returns the redacted bytes before `limit`, and holds back the rest. Overlapping secrets share one placeholder.
   * A secret that extends past `limit` is held back in full.
   */
  #mask(bytes: Buffer, limit: number): Buffer {
    const found: [number, number][] = [];
    for (const secret of this.secrets)
      for (let at = bytes.indexOf(secret); at >= 0; at = bytes.indexOf(secret, at + secret.length))
        found.push([at, at + secret.length]);
    found.sort((a, b) => a[0] - b[0]);
    const parts: Buffer[] = [];
    let [done, keepFrom] = [0, limit];
    for (const [start, end] of found) {
      if (start >= limit) break;
      if (end > limit && start >= done) {
        keepFrom = start;
        break;
      }
      if (start >= done) parts.push(bytes.subarray(done, start), MASK_BYTES);
      done = Math.max(done, end);
    }
    keepFrom = Math.max(keepFrom, done);
    this.#held = Buffer.from(bytes.subarray(keepFrom));
    const rest = bytes.subarray(done, keepFrom);
    return parts.length === 0 ? rest : Buffer.concat([...parts, rest]);
  }
}

/** Returns the index of the longest suffix of `bytes` that is an incomplete secret, or `bytes.length` if none is. */
export function undecidedFrom(bytes: Buffer, secrets: Buffer[]): number {
  let earliest = bytes.length;
  for (const secret of secrets) {
    const first = secret[0] ?? 0;
    for (
      let at = bytes.indexOf(first, Math.max(0, bytes.length - secret.length + 1));
      at >= 0 && at < earliest;
      at = bytes.indexOf(first, at + 1)
    )
      if (secret.compare(bytes, at, bytes.length, 0, bytes.length - at) === 0) earliest = at;
  }
  return earliest;
}

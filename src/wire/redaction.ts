/** The text that replaces a secret. */
export const REDACTION_PLACEHOLDER = '***';
/** Shorter values are not redacted, because they would match ordinary output too often. */
export const MIN_SECRET_LENGTH = 6;
const PLACEHOLDER_BYTES = Buffer.from(REDACTION_PLACEHOLDER);

/** Returns each secret in its raw, JSON-escaped and URL-encoded forms, longest first. Skips very short secrets. */
export function secretEncodings(secrets: Iterable<string>): string[] {
  const encodings = [...secrets]
    .filter(({ length }) => length >= MIN_SECRET_LENGTH)
    .flatMap((secret) => [
      secret,
      JSON.stringify(secret).slice(1, -1),
      encodeURIComponent(secret.toWellFormed()),
    ]);
  return [...new Set(encodings)].sort((a, b) => b.length - a.length);
}

/**
 * Redacts secrets in a byte stream that arrives in chunks. If a chunk ends with what may be the start of a secret,
 * those bytes are held back until the next chunk arrives.
 */
export class InjectedSecretRedactor {
  #heldBack = Buffer.alloc(0);

  /** `secrets` must be sorted longest first. */
  constructor(private readonly secrets: Buffer[]) {}

  /** Returns the redacted bytes that are safe to pass on. The result may share memory with `chunk`. */
  push(chunk: Buffer): Buffer {
    if (this.secrets.length === 0) return chunk;
    const bytes = this.#heldBack.length > 0 ? Buffer.concat([this.#heldBack, chunk]) : chunk;
    return this.#redact(bytes, findPartialSecretStart(bytes, this.secrets));
  }

  /** Returns the bytes that were still held back, redacted. */
  end(): Buffer {
    return this.#redact(this.#heldBack, this.#heldBack.length);
  }

  /**
   * Returns the redacted bytes before `limit`, and holds back the rest. Overlapping secrets share one placeholder.
   * A secret that extends past `limit` is held back in full.
   */
  #redact(bytes: Buffer, limit: number): Buffer {
    const matches: [number, number][] = [];
    for (const secret of this.secrets)
      for (
        let index = bytes.indexOf(secret);
        index >= 0;
        index = bytes.indexOf(secret, index + secret.length)
      )
        matches.push([index, index + secret.length]);
    matches.sort((a, b) => a[0] - b[0]);
    const parts: Buffer[] = [];
    let [processedUpTo, holdBackFrom] = [0, limit];
    for (const [start, end] of matches) {
      if (start >= limit) break;
      if (end > limit && start >= processedUpTo) {
        holdBackFrom = start;
        break;
      }
      if (start >= processedUpTo) parts.push(bytes.subarray(processedUpTo, start), PLACEHOLDER_BYTES);
      processedUpTo = Math.max(processedUpTo, end);
    }
    holdBackFrom = Math.max(holdBackFrom, processedUpTo);
    this.#heldBack = Buffer.from(bytes.subarray(holdBackFrom));
    const rest = bytes.subarray(processedUpTo, holdBackFrom);
    return parts.length === 0 ? rest : Buffer.concat([...parts, rest]);
  }
}

/** Returns the index of the longest suffix of `bytes` that is an incomplete secret, or `bytes.length` if none is. */
export function findPartialSecretStart(bytes: Buffer, secrets: Buffer[]): number {
  let earliest = bytes.length;
  for (const secret of secrets) {
    const firstByte = secret[0] ?? 0;
    for (
      let index = bytes.indexOf(firstByte, Math.max(0, bytes.length - secret.length + 1));
      index >= 0 && index < earliest;
      index = bytes.indexOf(firstByte, index + 1)
    )
      if (secret.compare(bytes, index, bytes.length, 0, bytes.length - index) === 0) earliest = index;
  }
  return earliest;
}

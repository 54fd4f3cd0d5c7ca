export const MASK = '***';
/** Masking a shorter value would cut ordinary output to pieces. */
export const SHORTEST_SECRET = 6;
const MASK_BYTES = Buffer.from(MASK);

/** A secret as it is, and as it would stand in JSON or in a URL. The longest come first. */
export function formsOf(secrets: Iterable<string>): string[] {
  const forms = [...secrets]
    .filter(({ length }) => length >= SHORTEST_SECRET)
    .flatMap((each) => [each, JSON.stringify(each).slice(1, -1), encodeURIComponent(each.toWellFormed())]);
  return [...new Set(forms)].sort((a, b) => b.length - a.length);
}

/** Masks secrets in bytes that come in chunks. It holds back an end that may be the start of one. */
export class StreamMask {
  #held = Buffer.alloc(0);

  /** `secrets` are the longest first. */
  constructor(private readonly secrets: Buffer[]) {}

  /** What it gives is valid as long as `chunk` is. */
  push(chunk: Buffer): Buffer {
    if (this.secrets.length === 0) return chunk;
    const bytes = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk;
    return this.#mask(bytes, undecidedFrom(bytes, this.secrets));
  }

  end(): Buffer {
    return this.#mask(this.#held, this.#held.length);
  }

  /** Secrets that overlap get one mask. One that reaches past `limit` is held back whole. */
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

/** Where the longest end begins that is the start of a secret. */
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

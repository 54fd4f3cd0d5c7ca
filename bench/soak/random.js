import { createHash } from 'node:crypto';

/** Creates a deterministic random number generator: the same seed produces the same sequence. */
export function createSeededRandom(seed) {
  let counter = 0;
  const below = (limit) =>
    createHash('sha256').update(`${seed}/${counter++}`).digest().readUInt32BE() % limit;
  const shuffled = (items) =>
    items
      .map((item) => [below(2 ** 30), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  return { below, shuffled, pick: (items) => items[below(items.length)] };
}

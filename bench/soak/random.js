import { createHash } from 'node:crypto';

/** Creates a deterministic random number generator: the same seed produces the same sequence. */
export function seeded(seed) {
  let turn = 0;
  const below = (limit) => createHash('sha256').update(`${seed}/${turn++}`).digest().readUInt32BE() % limit;
  const shuffled = (items) =>
    items
      .map((item) => [below(2 ** 30), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  return { below, shuffled, pick: (items) => items[below(items.length)] };
}

import { createHash } from 'node:crypto';

/** Choices that a seed fixes. */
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

import type { Entry } from './layers.ts';

/** Remembers what was made of what, so that layers share all that they have in common. */
export class Memo {
  readonly #made = new WeakMap<object, { from: unknown[]; value: unknown }[]>();

  each<Value, Made>(
    entries: ReadonlyMap<string, Entry<Value>>,
    from: unknown[],
    make: (name: string, entry: Entry<Value>) => Made,
  ): Map<string, Made> {
    return this.once(entries, from, () => {
      const made = (name: string, entry: Entry<Value>) =>
        from.length > 0 ? make(name, entry) : this.once(entry, [], () => make(name, entry));
      return new Map([...entries].map(([name, entry]) => [name, made(name, entry)]));
    });
  }

  /** What was made of `subject` before, provided that it was from the same things. */
  once<Made>(subject: object, from: unknown[], make: () => Made): Made {
    const versions = this.#made.get(subject) ?? [];
    let version = versions.find(
      (each) => each.from.length === from.length && each.from.every((one, at) => one === from[at]),
    );
    if (!version) this.#made.set(subject, [...versions, (version = { from, value: make() })]);
    // The cast is safe: one subject is always made into one kind of thing.
    return version.value as Made;
  }
}

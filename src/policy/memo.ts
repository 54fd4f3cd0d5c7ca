import type { Entry } from './layers.ts';

/**
 * Remembers what one layer has made of what. It also finds what the layers below have made, but never what a sibling
 * has, so a lookup does not slow down as layers are added, and a layer that is replaced leaves nothing behind.
 */
export class Memo {
  readonly #made = new Map<object, { from: unknown[]; value: unknown }[]>();

  constructor(private readonly below?: Memo) {}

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
    let version = this.#find(subject, from);
    if (!version) {
      const made = { from, value: make() };
      this.#made.set(subject, [...(this.#made.get(subject) ?? []), made]);
      version = made;
    }
    // The cast is safe: one subject is always made into one kind of thing.
    return version.value as Made;
  }

  #find(subject: object, from: unknown[]): { value: unknown } | undefined {
    const own = this.#made
      .get(subject)
      ?.find((each) => each.from.length === from.length && each.from.every((one, at) => one === from[at]));
    return own ?? (this.below && this.below.#find(subject, from));
  }
}

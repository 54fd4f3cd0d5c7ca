/**
 * Memoizes computations by the identity of a key and of its dependencies. A memo also finds the results of its
 * ancestors, but never those of a sibling. Lookups therefore do not slow down as siblings are added, and discarding a
 * memo frees all of its results.
 */
export class Memo {
  readonly #made = new Map<object, { from: unknown[]; value: unknown }[]>();

  constructor(private readonly below?: Memo) {}

  /**
   * Maps the values of `entries`, and memoizes the resulting map. If there are no dependencies, each value's result is
   * memoized too, so that it is reused in any other map that contains the value.
   */
  each<Value extends object, Made>(
    entries: ReadonlyMap<string, Value>,
    from: unknown[],
    make: (name: string, entry: Value) => Made,
  ): Map<string, Made> {
    return this.once(entries, from, () => {
      const made = (name: string, entry: Value) =>
        from.length > 0 ? make(name, entry) : this.once(entry, [], () => make(name, entry));
      return new Map([...entries].map(([name, entry]) => [name, made(name, entry)]));
    });
  }

  /** Returns the stored result for `key` if it was computed from the same dependencies, and otherwise computes it. */
  once<Made>(subject: object, from: unknown[], make: () => Made): Made {
    let version = this.#find(subject, from);
    if (!version) {
      const made = { from, value: make() };
      this.#made.set(subject, [...(this.#made.get(subject) ?? []), made]);
      version = made;
    }
    // The cast is safe as long as callers always compute the same type of result for a given key.
    return version.value as Made;
  }

  #find(subject: object, from: unknown[]): { value: unknown } | undefined {
    const own = this.#made
      .get(subject)
      ?.find((each) => each.from.length === from.length && each.from.every((one, at) => one === from[at]));
    return own ?? (this.below && this.below.#find(subject, from));
  }
}

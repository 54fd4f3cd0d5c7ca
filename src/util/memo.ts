/**
 * Memoizes computations by the identity of a key and of its dependencies. A memo also finds the results of its
 * ancestors, but never those of a sibling. Lookups therefore do not slow down as siblings are added, and discarding a
 * memo frees all of its results.
 */
export class Memo {
  readonly #results = new Map<object, { dependencies: unknown[]; value: unknown }[]>();

  constructor(private readonly parent?: Memo) {}

  /**
   * Maps the values of `entries`, and memoizes the resulting map. If there are no dependencies, each value's result is
   * memoized too, so that it is reused in any other map that contains the value.
   */
  mapValues<Value extends object, Result>(
    entries: ReadonlyMap<string, Value>,
    dependencies: unknown[],
    compute: (name: string, entry: Value) => Result,
  ): Map<string, Result> {
    return this.getOrCompute(entries, dependencies, () => {
      const computeEntry = (name: string, entry: Value) =>
        dependencies.length > 0
          ? compute(name, entry)
          : this.getOrCompute(entry, [], () => compute(name, entry));
      return new Map([...entries].map(([name, entry]) => [name, computeEntry(name, entry)]));
    });
  }

  /** Returns the stored result for `key` if it was computed from the same dependencies, and otherwise computes it. */
  getOrCompute<Result>(key: object, dependencies: unknown[], compute: () => Result): Result {
    let result = this.#find(key, dependencies);
    if (!result) {
      const computed = { dependencies, value: compute() };
      this.#results.set(key, [...(this.#results.get(key) ?? []), computed]);
      result = computed;
    }
    // The cast is safe as long as callers always compute the same type of result for a given key.
    return result.value as Result;
  }

  #find(key: object, dependencies: unknown[]): { value: unknown } | undefined {
    const localResult = this.#results
      .get(key)
      ?.find(
        (candidate) =>
          candidate.dependencies.length === dependencies.length &&
          candidate.dependencies.every((dependency, index) => dependency === dependencies[index]),
      );
    return localResult ?? (this.parent && this.parent.#find(key, dependencies));
  }
}

import type { Compilable } from 'kysely';
import type { Database } from './database.ts';

/**
 * A write that every call makes, built and compiled once: building it takes longer than running it.
 * `build` is given stand-ins for the values, and must only pass them on.
 */
export function prepared<Values extends object>(build: (db: Database, values: Values) => Compilable) {
  let query: ReturnType<Compilable['compile']> | undefined;
  return (db: Database, values: Values): Promise<unknown> => {
    // The cast is safe as long as `build` only passes its values on.
    query ??= build(db, new Proxy({}, { get: (_, name) => MARK + String(name) }) as Values).compile();
    const parameters = query.parameters.map((each): unknown =>
      typeof each === 'string' && each.startsWith(MARK) ? Reflect.get(values, each.slice(MARK.length)) : each,
    );
    return db.executeQuery({ ...query, parameters });
  };
}

const MARK = '\0value:';

import type { Compilable, CompiledQuery, QueryResult } from 'kysely';
import { type Database, isPostgres } from './database.ts';

/**
 * A write that every call makes, built and compiled once: building it takes longer than running it.
 * `build` is given stand-ins for the values, and must only pass them on.
 */
export function prepared<Values extends object>(build: (db: Database, values: Values) => Compilable) {
  const compiled: { postgres?: CompiledQuery; sqlite?: CompiledQuery } = {};
  // The cast is safe as long as `build` only passes its values on.
  const standIns = new Proxy({}, { get: (_, name) => MARK + String(name) }) as Values;
  return (db: Database, values: Values): Promise<QueryResult<unknown>> => {
    const query = (compiled[isPostgres(db) ? 'postgres' : 'sqlite'] ??= build(db, standIns).compile());
    const parameters = query.parameters.map((each): unknown =>
      typeof each === 'string' && each.startsWith(MARK) ? Reflect.get(values, each.slice(MARK.length)) : each,
    );
    return db.executeQuery({ ...query, parameters });
  };
}

const MARK = '\0value:';

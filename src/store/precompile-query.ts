import type { Compilable, CompiledQuery, QueryResult } from 'kysely';
import { type Database, isPostgres } from './database.ts';

/**
 * Returns a function that runs the query from `build`, which it builds and compiles only once. Use it for writes that
 * happen on every call, because building a query takes longer than running it. `build` receives placeholders instead
 * of the real values, so it must pass them to the query without inspecting or changing them.
 */
export function precompileQuery<Values extends object>(build: (db: Database, values: Values) => Compilable) {
  const compiled: { postgres?: CompiledQuery; sqlite?: CompiledQuery } = {};
  // The cast is safe as long as `build` only passes the placeholders to the query.
  const placeholders = new Proxy({}, { get: (_, name) => PLACEHOLDER_PREFIX + String(name) }) as Values;
  return (db: Database, values: Values): Promise<QueryResult<unknown>> => {
    const query = (compiled[isPostgres(db) ? 'postgres' : 'sqlite'] ??= build(db, placeholders).compile());
    const parameters = query.parameters.map((parameter): unknown =>
      typeof parameter === 'string' && parameter.startsWith(PLACEHOLDER_PREFIX)
        ? Reflect.get(values, parameter.slice(PLACEHOLDER_PREFIX.length))
        : parameter,
    );
    return db.executeQuery({ ...query, parameters });
  };
}

const PLACEHOLDER_PREFIX = '\0value:';

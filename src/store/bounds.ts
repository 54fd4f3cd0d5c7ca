import type { SelectQueryBuilder } from 'kysely';
import { Refusal } from '../errors.ts';
import type { Tables } from './tables.ts';

/** Counted in the store, so that a limit holds across replicas. */
export async function countOf<Table extends keyof Tables>(
  query: SelectQueryBuilder<Tables, Table, object>,
): Promise<number> {
  const row = await query
    .select((each) => each.fn.countAll<number>().as('count'))
    .$castTo<{ count: number }>()
    .executeTakeFirst();
  return row?.count ?? 0;
}

export function tooMany(what: string, limit: number): Refusal {
  return new Refusal('rate_limited', `The limit is ${limit} ${what} a minute. Try again shortly.`, {
    retryAfterSeconds: 10,
  });
}

/** A column holds neither NUL nor half of a surrogate pair, and a caller may send both. */
export const asColumn = (text: string) => text.toWellFormed().replaceAll('\0', '\uFFFD');

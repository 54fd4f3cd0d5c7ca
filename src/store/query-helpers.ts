import type { SelectQueryBuilder } from 'kysely';
import { Refusal } from '../errors.ts';
import type { Tables } from './tables.ts';

/** Returns how many rows the query selects. Limits are counted in the database so that they hold across replicas. */
export async function countRows<Table extends keyof Tables>(
  query: SelectQueryBuilder<Tables, Table, object>,
): Promise<number> {
  const row = await query
    .select((builder) => builder.fn.countAll<number>().as('count'))
    .$castTo<{ count: number }>()
    .executeTakeFirst();
  return row?.count ?? 0;
}

export function rateLimitRefusal(itemName: string, perMinute: number): Refusal {
  return new Refusal('rate_limited', `The limit is ${perMinute} ${itemName} a minute. Try again shortly.`, {
    retryAfterSeconds: 10,
  });
}

/** Replaces NUL and unpaired surrogates with U+FFFD. A caller can send them, but a text column cannot hold them. */
export const sanitizeText = (text: string) => text.toWellFormed().replaceAll('\0', '\uFFFD');

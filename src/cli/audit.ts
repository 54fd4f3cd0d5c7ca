import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { WarroomError } from '../errors.ts';
import { parseDuration } from '../policy/quantities.ts';
import type { AuditFilter } from '../store/audit-records.ts';
import { isPostgresUrl } from '../store/place.ts';
import { Store } from '../store/store.ts';
import { storePlace } from './data-folder.ts';
import { UsageError } from './options.ts';

const PAGE = 1000;
const FOLLOW_MS = 250;

export interface AuditOptions extends Omit<AuditFilter, 'since'> {
  since?: string;
  limit?: number;
  follow?: boolean;
  data: string;
  database?: string;
}

function timeOf(text: string): number {
  const ago = parseDuration(text);
  const time = ago !== undefined ? Date.now() - ago : /^\d{4}-\d\d-\d\d/.test(text) ? Date.parse(text) : NaN;
  if (Number.isNaN(time))
    throw new UsageError(`--since: write a duration such as 15m, or a time such as 2026-01-31T09:00Z.`);
  return time;
}

/** Reads the store itself, so it works whether or not the gateway runs. */
export async function audit(options: AuditOptions): Promise<void> {
  const filter = { ...options, since: options.since === undefined ? undefined : timeOf(options.since) };
  const place = storePlace(options);
  if (!isPostgresUrl(place) && !existsSync(place))
    throw new WarroomError('not_found', `There is no store at ${place}. Give the gateway’s --data.`);
  const store = await Store.open(place, { migrate: false });

  const { follow, limit = follow && !options.since ? 10 : undefined } = options;
  let after = limit === undefined ? 0 : await store.audit.idBeforeLast(filter, limit);
  for (;;) {
    const until = await store.audit.lastId();
    while (after < until) {
      const records = await store.audit.page(filter, after, until, PAGE);
      const lines = records.map(
        (record) => `${JSON.stringify({ ...record, at: new Date(record.at).toISOString() })}\n`,
      );
      if (!process.stdout.write(lines.join(''))) await once(process.stdout, 'drain');
      after = records[PAGE - 1]?.id ?? until;
    }
    if (!follow) return store.close();
    await sleep(FOLLOW_MS);
  }
}

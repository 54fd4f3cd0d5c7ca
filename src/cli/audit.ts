import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { WarroomError } from '../errors.ts';
import { parseDuration } from '../policy/quantities.ts';
import type { AuditFilter } from '../store/audit-records.ts';
import { isPostgresUrl } from '../store/place.ts';
import { Store } from '../store/store.ts';
import { storePlace } from './data-folder.ts';
import { UsageError } from './options.ts';
import { fetchJson } from './remote.ts';

const FOLLOW_MS = 250;

export interface AuditOptions extends Omit<AuditFilter, 'since'> {
  since?: string;
  limit?: number;
  follow?: boolean;
  data: string;
  database?: string;
  url?: string;
  token?: string;
}

const page = z.object({ records: z.array(z.looseObject({})), after: z.number(), more: z.boolean() });

interface Source {
  read(filter: AuditFilter, from: { after?: number; last?: number }): Promise<z.infer<typeof page>>;
  close?(): Promise<void>;
}

/** Converts the value of `--since`, a duration or a date, to milliseconds since the epoch. */
function timeOf(text: string): number {
  const ago = parseDuration(text);
  const time = ago !== undefined ? Date.now() - ago : /^\d{4}-\d\d-\d\d/.test(text) ? Date.parse(text) : NaN;
  if (Number.isNaN(time))
    throw new UsageError(`--since: write a duration such as 15m, or a time such as 2026-01-31T09:00Z.`);
  return time;
}

/** Reads from the gateway at `--url`. Without that flag, it opens the store, which works even if no gateway runs. */
async function sourceOf({ url, token, ...options }: AuditOptions): Promise<Source> {
  if (url !== undefined) {
    if (!token) throw new UsageError('--url needs an operator’s token, as --token or WARROOM_TOKEN.');
    const query = (values: object) =>
      new URLSearchParams(
        Object.entries(values).flatMap(([name, value]): [string, string][] =>
          value === undefined ? [] : [[name, String(value)]],
        ),
      ).toString();
    return {
      read: (filter, from) =>
        fetchJson({ url, token }, 'GET', `/admin/audit?${query({ ...filter, ...from })}`, page),
    };
  }
  const place = storePlace(options);
  if (!isPostgresUrl(place) && !existsSync(place))
    throw new WarroomError(
      'not_found',
      `There is no store at ${place}. Pass the same --data as the gateway.`,
    );
  const store = await Store.open(place, { migrate: false });
  return { read: (filter, from) => store.audit.read(filter, from), close: () => store.close() };
}

export async function audit(options: AuditOptions): Promise<void> {
  const {
    tenant,
    room,
    subject,
    tool,
    status,
    text,
    since,
    follow,
    limit = follow && !since ? 10 : undefined,
  } = options;
  const filter = {
    tenant,
    room,
    subject,
    tool,
    status,
    text,
    since: since === undefined ? undefined : Math.max(0, timeOf(since)),
  };
  const source = await sourceOf(options);
  for (let from: { after?: number; last?: number } = { last: limit }; ;) {
    const { records, after, more } = await source.read(filter, from);
    if (!process.stdout.write(records.map((record) => `${JSON.stringify(record)}\n`).join('')))
      await once(process.stdout, 'drain');
    from = { after };
    if (!more && !follow) return source.close?.();
    if (!more) await sleep(FOLLOW_MS);
  }
}

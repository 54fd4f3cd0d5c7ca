import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { z } from 'zod';
import { WarroomError } from '../../errors.ts';
import { parseDuration } from '../../util/quantities.ts';
import type { AuditFilter } from '../../store/table-stores/audit-store.ts';
import { isPostgresUrl } from '../../store/drivers/postgres-url.ts';
import { Store } from '../../store/store.ts';
import { resolveStoreLocation } from '../data-directory.ts';
import { UsageError } from '../options.ts';
import { fetchGatewayJson } from '../client/gateway-client.ts';

const FOLLOW_INTERVAL_MS = 250;

export interface AuditOptions extends Omit<AuditFilter, 'since'> {
  since?: string;
  limit?: number;
  follow?: boolean;
  data: string;
  database?: string;
  url?: string;
  token?: string;
}

const auditPageSchema = z.object({
  records: z.array(z.looseObject({})),
  after: z.number(),
  more: z.boolean(),
});

interface AuditSource {
  read(
    filter: AuditFilter,
    cursor: { after?: number; last?: number },
  ): Promise<z.infer<typeof auditPageSchema>>;
  close?(): Promise<void>;
}

/** Converts the value of `--since`, a duration or a date, to milliseconds since the epoch. */
function parseSince(text: string): number {
  const agoMs = parseDuration(text);
  const time =
    agoMs !== undefined ? Date.now() - agoMs : /^\d{4}-\d\d-\d\d/.test(text) ? Date.parse(text) : NaN;
  if (Number.isNaN(time))
    throw new UsageError(`--since: write a duration such as 15m, or a time such as 2026-01-31T09:00Z.`);
  return time;
}

/** Reads from the gateway at `--url`. Without that flag, it opens the store, which works even if no gateway runs. */
async function openAuditSource({ url, token, ...options }: AuditOptions): Promise<AuditSource> {
  if (url !== undefined) {
    if (!token) throw new UsageError('--url needs an operator’s token, as --token or WARROOM_TOKEN.');
    const toQueryString = (values: object) =>
      new URLSearchParams(
        Object.entries(values).flatMap(([name, value]): [string, string][] =>
          value === undefined ? [] : [[name, String(value)]],
        ),
      ).toString();
    return {
      read: (filter, cursor) =>
        fetchGatewayJson(
          { url, token },
          'GET',
          `/admin/audit?${toQueryString({ ...filter, ...cursor })}`,
          auditPageSchema,
        ),
    };
  }
  const location = resolveStoreLocation(options);
  if (!isPostgresUrl(location) && !existsSync(location))
    throw new WarroomError(
      'not_found',
      `There is no store at ${location}. Pass the same --data as the gateway.`,
    );
  const store = await Store.open(location, { migrate: false });
  return { read: (filter, cursor) => store.audit.readPage(filter, cursor), close: () => store.close() };
}

export async function runAuditCommand(options: AuditOptions): Promise<void> {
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
    since: since === undefined ? undefined : Math.max(0, parseSince(since)),
  };
  const source = await openAuditSource(options);
  for (let cursor: { after?: number; last?: number } = { last: limit }; ;) {
    const { records, after, more } = await source.read(filter, cursor);
    if (!process.stdout.write(records.map((record) => `${JSON.stringify(record)}\n`).join('')))
      await once(process.stdout, 'drain');
    cursor = { after };
    if (!more && !follow) return source.close?.();
    if (!more) await sleep(FOLLOW_INTERVAL_MS);
  }
}

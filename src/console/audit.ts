import { ask, withQuery } from './api.ts';
import { type Child, h } from './dom.ts';
import { card, choice, field, form, heading, live, quiet, state, table, time } from './parts.ts';

const PAGE = 100;
const STATUSES = ['', 'refused', 'failed', 'succeeded', 'timed_out', 'cancelled', 'out_of_memory', 'lost'];

interface AuditRecord {
  id: number;
  at: string;
  event: string;
  status: string;
  tenant?: string;
  room?: string;
  subject?: string;
  role?: string;
  tool?: string;
  host?: string;
  argv?: string[];
  arguments?: object;
  code?: string;
  message?: string;
}

function rowOf({
  at,
  event,
  status,
  tenant,
  room,
  subject,
  role,
  tool,
  host,
  argv,
  arguments: args,
  code,
  message,
}: AuditRecord): Child[] {
  const what =
    argv?.map((word) => (/^[\w./=:-]+$/.test(word) ? word : JSON.stringify(word))).join(' ') ??
    host ??
    (args && Object.keys(args).length > 0 && JSON.stringify(args));
  return [
    time(at),
    [tenant, room].filter(Boolean).join(' / '),
    [subject, role && quiet(role)],
    tool ?? event,
    state(status),
    [what && h('code', {}, what), (code ?? message) && quiet([code, message].filter(Boolean).join(': '))],
  ];
}

/** Renders the audit log with its search form. The filters are kept in the URL's hash. */
export function auditPage(query: URLSearchParams): Child {
  const asked = Object.fromEntries(query);
  const input = (name: string) => h('input', { name, value: asked[name], autocomplete: 'off' });
  const load = async () => {
    // Request one extra record to find out whether there are older ones.
    const found = await ask<{ records: AuditRecord[] }>(withQuery('audit', { ...asked, last: PAGE + 1 }));
    const records = found.records.slice(-PAGE);
    const older =
      found.records.length > PAGE &&
      h('a', { href: withQuery('#audit', { ...asked, before: records[0]?.id }) }, 'Older records');
    return [
      table(
        ['Time', 'Room', 'Subject', 'Tool', 'Status', 'Details'],
        records.reverse().map(rowOf),
        'No record matches.',
      ),
      older,
    ];
  };
  const records = live(load);
  const search = (values: Record<string, string>) => {
    if (location.hash === withQuery('#audit', values)) void records.refresh();
    else location.hash = withQuery('#audit', values);
  };
  const filters = [
    field('Text', input('text'), true),
    ['Tenant', 'Room', 'Subject', 'Tool'].map((label) => field(label, input(label.toLowerCase()))),
    field('Status', choice('status', STATUSES, asked.status)),
  ];
  return [
    heading('Audit'),
    form(search, filters, h('button', { class: 'primary' }, 'Search')),
    card('Records', records),
  ];
}

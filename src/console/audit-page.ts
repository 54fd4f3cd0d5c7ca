import { fetchAdminJson, appendQuery } from './admin-api.ts';
import { type DomChild, h } from './dom.ts';
import {
  card,
  selectInput,
  labelledField,
  formElement,
  pageHeading,
  liveView,
  mutedText,
  statusBadge,
  dataTable,
  timestamp,
} from './components.ts';

const PAGE_SIZE = 100;
const STATUSES = ['', 'refused', 'failed', 'succeeded', 'timed_out', 'cancelled', 'out_of_memory', 'lost'];

interface AuditRow {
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

function renderRow({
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
}: AuditRow): DomChild[] {
  const details =
    argv?.map((arg) => (/^[\w./=:-]+$/.test(arg) ? arg : JSON.stringify(arg))).join(' ') ??
    host ??
    (args && Object.keys(args).length > 0 && JSON.stringify(args));
  return [
    timestamp(at),
    [tenant, room].filter(Boolean).join(' / '),
    [subject, role && mutedText(role)],
    tool ?? event,
    statusBadge(status),
    [
      details && h('code', {}, details),
      (code ?? message) && mutedText([code, message].filter(Boolean).join(': ')),
    ],
  ];
}

/** Renders the audit log with its search form. The filters are kept in the URL's hash. */
export function auditPage(query: URLSearchParams): DomChild {
  const params = Object.fromEntries(query);
  const input = (name: string) => h('input', { name, value: params[name], autocomplete: 'off' });
  const load = async () => {
    // Request one extra record to find out whether there are older ones.
    const response = await fetchAdminJson<{ records: AuditRow[] }>(
      appendQuery('audit', { ...params, last: PAGE_SIZE + 1 }),
    );
    const records = response.records.slice(-PAGE_SIZE);
    const olderLink =
      response.records.length > PAGE_SIZE &&
      h('a', { href: appendQuery('#audit', { ...params, before: records[0]?.id }) }, 'Older records');
    return [
      dataTable(
        ['Time', 'Room', 'Subject', 'Tool', 'Status', 'Details'],
        records.reverse().map(renderRow),
        'No record matches.',
      ),
      olderLink,
    ];
  };
  const records = liveView(load);
  const search = (values: Record<string, string>) => {
    if (location.hash === appendQuery('#audit', values)) void records.refresh();
    else location.hash = appendQuery('#audit', values);
  };
  const filters = [
    labelledField('Text', input('text'), true),
    ['Tenant', 'Room', 'Subject', 'Tool'].map((label) => labelledField(label, input(label.toLowerCase()))),
    labelledField('Status', selectInput('status', STATUSES, params.status)),
  ];
  return [
    pageHeading('Audit'),
    formElement(search, filters, h('button', { class: 'primary' }, 'Search')),
    card('Records', records),
  ];
}

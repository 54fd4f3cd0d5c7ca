import { fetchAdminJson, type OverviewResponse, buildRoomPath, appendQuery } from './admin-api.ts';
import { type DomChild, h } from './dom.ts';
import { filesCard } from './files-card.ts';
import { outputCard } from './output-card.ts';
import { cancelButton, usageGauges } from './overview-page.ts';
import {
  confirmButton,
  card,
  formatElapsed,
  pageHeading,
  liveView,
  mutedText,
  statusBadge,
  dataTable,
  timestamp,
} from './components.ts';

interface OperationRow {
  operationId: string;
  tool: string;
  status: string;
  startedAt: string;
  durationMs: number;
  exitCode: number | null;
  message?: string;
}
interface MessageRow {
  at: string;
  author: string;
  role: string;
  type: string;
  to?: string;
  text: string;
  state?: string;
  progress?: number;
}

function renderMessage({
  at,
  author,
  role,
  type,
  to,
  text,
  state: reported,
  progress,
}: MessageRow): HTMLElement {
  const details = [role, type, reported, progress !== undefined && `${progress}%`, to && `to ${to}`]
    .filter(Boolean)
    .join(' · ');
  return h(
    'div',
    {},
    h(
      'p',
      {},
      h('strong', {}, h('bdi', {}, author)),
      h('span', { class: 'quiet' }, ` ${details} · `, timestamp(at)),
    ),
    h('p', { class: 'text' }, text),
  );
}

/** Renders one room: its resource use, operations, channel and files, and the output of a selected operation. */
export function roomPage(query: URLSearchParams): DomChild {
  const [tenant, room, operationId] = [
    query.get('tenant') ?? '',
    query.get('room') ?? '',
    query.get('operation'),
  ];
  const path = buildRoomPath(tenant, room);

  const loadUsage = async () => {
    const roomRow = (await fetchAdminJson<OverviewResponse>(appendQuery('overview', { tenant }))).rooms.find(
      (each) => each.room === room,
    );
    return dataTable(
      ['State', 'CPUs', 'Memory', 'Disk', 'Last used'],
      roomRow ? [[statusBadge(roomRow.state), ...usageGauges(roomRow), timestamp(roomRow.lastUsedAt)]] : [],
      'The room has no workspace.',
    );
  };
  const loadOperations = async () => {
    const rows = (await fetchAdminJson<{ operations: OperationRow[] }>(`${path}/operations`)).operations.map(
      (operation) => [
        h(
          'a',
          { href: appendQuery('#room', { tenant, room, operation: operation.operationId }) },
          operation.tool,
        ),
        [
          statusBadge(operation.status),
          Boolean(operation.exitCode) && ` with exit code ${operation.exitCode}`,
          operation.message && mutedText(operation.message),
        ],
        timestamp(operation.startedAt),
        formatElapsed(operation.durationMs),
        operation.status === 'running' && cancelButton(tenant, room, operation),
      ],
    );
    return dataTable(
      ['Tool', 'Status', 'Started', 'Duration', 'Action'],
      rows,
      'No command has run here recently.',
    );
  };
  const loadChannel = async () => {
    const { messages } = await fetchAdminJson<{ messages: MessageRow[] }>(`${path}/channel`);
    return messages.length > 0
      ? messages.reverse().map(renderMessage)
      : mutedText('Nothing has been posted.');
  };

  const closeButton = confirmButton(
    'Close the room',
    room,
    `Remove the containers of ${room}? Running commands are cancelled. The files are kept.`,
    () => fetchAdminJson(path, 'DELETE'),
  );
  const links = ['audit', 'roles'].map((page) =>
    h('a', { href: appendQuery(`#${page}`, { tenant, room }) }, `View ${page}`),
  );
  return [
    pageHeading(`${tenant} / ${room}`, links, closeButton),
    card('Resource use', liveView(loadUsage, 2000)),
    operationId !== null && outputCard(path, operationId),
    card('Operations', liveView(loadOperations, 1000)),
    h('div', { class: 'columns' }, card('Channel', liveView(loadChannel, 2000)), filesCard(path)),
  ];
}

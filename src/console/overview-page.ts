import {
  fetchAdminJson,
  type OverviewResponse,
  type RoomRow,
  buildRoomPath,
  appendQuery,
} from './admin-api.ts';
import { callCharts } from './call-charts.ts';
import { type DomChild, h } from './dom.ts';
import {
  confirmButton,
  card,
  usageGauge,
  pageHeading,
  liveView,
  mutedText,
  formatByteSize,
  statusBadge,
  dataTable,
  timestamp,
} from './components.ts';

const roomLink = (tenant: string, room: string, text: string, operation?: string) =>
  h('a', { href: appendQuery('#room', { tenant, room, operation }) }, text);

export const usageGauges = ({ cpu, memory, disk }: RoomRow): DomChild[] => [
  usageGauge('CPU', cpu, (cpus) => String(Number(cpus.toFixed(2)))),
  usageGauge('Memory', memory, formatByteSize),
  usageGauge('Disk', disk, formatByteSize),
];

export const cancelButton = (
  tenant: string,
  room: string,
  { operationId, tool }: { operationId: string; tool: string },
) =>
  confirmButton('Cancel', operationId, `Stop ${tool} in ${room}, and every process that it started?`, () =>
    fetchAdminJson(`${buildRoomPath(tenant, room)}/operations/${operationId}/cancel`, 'POST'),
  );

function roomTables({ rooms, moreRooms }: OverviewResponse): DomChild {
  const tenants = [...new Set(rooms.map(({ tenant }) => tenant))].sort();
  if (tenants.length === 0)
    return card(
      'Rooms',
      mutedText('No room yet. A room is created when an agent first runs a command or accesses a file.'),
    );
  const getSortKey = (room: RoomRow) => `${Number(room.state === 'stopped')}${room.room}`;
  const renderRow = (room: RoomRow) => [
    roomLink(room.tenant, room.room, room.room),
    [statusBadge(room.state), room.failure && h('p', { class: 'bad' }, room.failure)],
    ...usageGauges(room),
    timestamp(room.lastUsedAt),
  ];
  const renderTenantTable = (tenant: string) =>
    dataTable(
      ['Room', 'State', 'CPUs', 'Memory', 'Disk', 'Last used'],
      rooms
        .filter((room) => room.tenant === tenant)
        .sort((a, b) => getSortKey(a).localeCompare(getSortKey(b)))
        .map(renderRow),
      '',
    );
  return [
    tenants.map((tenant) => card(`Rooms of ${tenant}`, renderTenantTable(tenant))),
    moreRooms && mutedText('Older stopped rooms are not shown.'),
  ];
}

/** Renders the state of the warm pool, and the MCP servers grouped by name and health. */
function healthCards({ pool, servers }: OverviewResponse, showPool: boolean): DomChild {
  const poolRows = pool.map(({ sandbox, ready, wanted, failing }) => [
    sandbox,
    statusBadge(failing ? 'failing' : ready < wanted ? 'starting' : 'ready'),
    `${ready} of ${wanted}`,
  ]);
  const serverGroups = new Map<string, OverviewResponse['servers']>();
  for (const server of servers)
    serverGroups.set(`${server.server} ${server.health}`, [
      ...(serverGroups.get(`${server.server} ${server.health}`) ?? []),
      server,
    ]);
  const rows = [...serverGroups.values()].flatMap(([first, ...others]) =>
    first
      ? [
          [
            first.server,
            statusBadge(first.health),
            [
              roomLink(first.tenant, first.room, first.room),
              others.length > 0 && ` and ${others.length} more`,
            ],
          ],
        ]
      : [],
  );
  return h(
    'div',
    { class: 'columns' },
    showPool &&
      card(
        'Warm pool',
        dataTable(['Sandbox', 'State', 'Ready'], poolRows, 'No sandbox keeps warm containers.'),
      ),
    card('MCP servers', dataTable(['Server', 'Health', 'In rooms'], rows, 'No room is using an MCP server.')),
  );
}

/** Renders the start page. Only an operator of all tenants sees the warm pool. */
export function overviewPage(hasAllTenants: boolean): DomChild {
  const load = async () => {
    const overview = await fetchAdminJson<OverviewResponse>('overview');
    const running = overview.operations.map((operation) => [
      roomLink(operation.tenant, operation.room, operation.tool, operation.operationId),
      `${operation.tenant} / ${operation.room}`,
      operation.subject,
      timestamp(operation.startedAt),
      cancelButton(operation.tenant, operation.room, operation),
    ]);
    return [
      overview.silentReplicas > 0 &&
        h(
          'p',
          { role: 'alert' },
          `Replicas that are not responding: ${overview.silentReplicas}. Their rooms are shown as stopped.`,
        ),
      callCharts(overview.minutes),
      card(
        'Running now',
        dataTable(['Tool', 'Room', 'Subject', 'Started', 'Action'], running, 'No command is running.'),
      ),
      roomTables(overview),
      healthCards(overview, hasAllTenants),
    ];
  };
  return [pageHeading('Overview'), liveView(load, 2000)];
}

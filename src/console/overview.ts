import { ask, type Overview, type Room, roomPath, withQuery } from './api.ts';
import { charts } from './charts.ts';
import { type Child, h } from './dom.ts';
import { action, card, gauge, heading, live, quiet, size, state, table, time } from './parts.ts';

const link = (tenant: string, room: string, text: string, operation?: string) =>
  h('a', { href: withQuery('#room', { tenant, room, operation }) }, text);

export const gaugesOf = ({ cpu, memory, disk }: Room): Child[] => [
  gauge('CPU', cpu, (cpus) => String(Number(cpus.toFixed(2)))),
  gauge('Memory', memory, size),
  gauge('Disk', disk, size),
];

export const cancelButton = (
  tenant: string,
  room: string,
  { operationId, tool }: { operationId: string; tool: string },
) =>
  action('Cancel', operationId, `Stop ${tool} in ${room}, and every process that it started?`, () =>
    ask(`${roomPath(tenant, room)}/operations/${operationId}/cancel`, 'POST'),
  );

function roomTables({ rooms, moreRooms }: Overview): Child {
  const tenants = [...new Set(rooms.map(({ tenant }) => tenant))].sort();
  if (tenants.length === 0)
    return card(
      'Rooms',
      quiet('No room yet. A room is created when an agent first runs a command or accesses a file.'),
    );
  const order = (room: Room) => `${Number(room.state === 'stopped')}${room.room}`;
  const rowOf = (room: Room) => [
    link(room.tenant, room.room, room.room),
    [state(room.state), room.failure && h('p', { class: 'bad' }, room.failure)],
    ...gaugesOf(room),
    time(room.lastUsedAt),
  ];
  const tableOf = (tenant: string) =>
    table(
      ['Room', 'State', 'CPUs', 'Memory', 'Disk', 'Last used'],
      rooms
        .filter((room) => room.tenant === tenant)
        .sort((a, b) => order(a).localeCompare(order(b)))
        .map(rowOf),
      '',
    );
  return [
    tenants.map((tenant) => card(`Rooms of ${tenant}`, tableOf(tenant))),
    moreRooms && quiet('Older stopped rooms are not shown.'),
  ];
}

/** Renders the state of the warm pool, and the MCP servers grouped by name and health. */
function health({ pool, servers }: Overview, withPool: boolean): Child {
  const shelves = pool.map(({ sandbox, ready, wanted, failing }) => [
    sandbox,
    state(failing ? 'failing' : ready < wanted ? 'starting' : 'ready'),
    `${ready} of ${wanted}`,
  ]);
  const counts = new Map<string, Overview['servers']>();
  for (const each of servers)
    counts.set(`${each.server} ${each.health}`, [
      ...(counts.get(`${each.server} ${each.health}`) ?? []),
      each,
    ]);
  const rows = [...counts.values()].flatMap(([first, ...others]) =>
    first
      ? [
          [
            first.server,
            state(first.health),
            [link(first.tenant, first.room, first.room), others.length > 0 && ` and ${others.length} more`],
          ],
        ]
      : [],
  );
  return h(
    'div',
    { class: 'columns' },
    withPool &&
      card('Warm pool', table(['Sandbox', 'State', 'Ready'], shelves, 'No sandbox keeps warm containers.')),
    card('MCP servers', table(['Server', 'Health', 'In rooms'], rows, 'No room is using an MCP server.')),
  );
}

/** Renders the start page. Only an operator of all tenants sees the warm pool. */
export function overviewPage(seesAll: boolean): Child {
  const load = async () => {
    const overview = await ask<Overview>('overview');
    const running = overview.operations.map((each) => [
      link(each.tenant, each.room, each.tool, each.operationId),
      `${each.tenant} / ${each.room}`,
      each.subject,
      time(each.startedAt),
      cancelButton(each.tenant, each.room, each),
    ]);
    return [
      overview.silentReplicas > 0 &&
        h(
          'p',
          { role: 'alert' },
          `Replicas that are not responding: ${overview.silentReplicas}. Their rooms are shown as stopped.`,
        ),
      charts(overview.minutes),
      card(
        'Running now',
        table(['Tool', 'Room', 'Subject', 'Started', 'Action'], running, 'No command is running.'),
      ),
      roomTables(overview),
      health(overview, seesAll),
    ];
  };
  return [heading('Overview'), live(load, 2000)];
}

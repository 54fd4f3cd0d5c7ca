import { ask, type Overview, roomPath, withQuery } from './api.ts';
import { type Child, h } from './dom.ts';
import { filesCard } from './files.ts';
import { outputCard } from './output.ts';
import { cancelButton, gaugesOf } from './overview.ts';
import { action, card, duration, heading, live, quiet, state, table, time } from './parts.ts';

interface Operation {
  operationId: string;
  tool: string;
  status: string;
  startedAt: string;
  durationMs: number;
  exitCode: number | null;
  message?: string;
}
interface Message {
  at: string;
  author: string;
  role: string;
  type: string;
  to?: string;
  text: string;
  state?: string;
  progress?: number;
}

function shown({ at, author, role, type, to, text, state: reported, progress }: Message): HTMLElement {
  const how = [role, type, reported, progress !== undefined && `${progress}%`, to && `to ${to}`]
    .filter(Boolean)
    .join(' · ');
  return h(
    'div',
    {},
    h('p', {}, h('strong', {}, h('bdi', {}, author)), h('span', { class: 'quiet' }, ` ${how} · `, time(at))),
    h('p', { class: 'text' }, text),
  );
}

/** Renders one room: its resource use, operations, channel and files, and the output of a selected operation. */
export function roomPage(query: URLSearchParams): Child {
  const [tenant, room, operation] = [
    query.get('tenant') ?? '',
    query.get('room') ?? '',
    query.get('operation'),
  ];
  const path = roomPath(tenant, room);

  const usage = async () => {
    const found = (await ask<Overview>(withQuery('overview', { tenant }))).rooms.find(
      (each) => each.room === room,
    );
    return table(
      ['State', 'CPUs', 'Memory', 'Disk', 'Last used'],
      found ? [[state(found.state), ...gaugesOf(found), time(found.lastUsedAt)]] : [],
      'The room has no workspace.',
    );
  };
  const loadOperations = async () => {
    const rows = (await ask<{ operations: Operation[] }>(`${path}/operations`)).operations.map((each) => [
      h('a', { href: withQuery('#room', { tenant, room, operation: each.operationId }) }, each.tool),
      [
        state(each.status),
        Boolean(each.exitCode) && ` with exit code ${each.exitCode}`,
        each.message && quiet(each.message),
      ],
      time(each.startedAt),
      duration(each.durationMs),
      each.status === 'running' && cancelButton(tenant, room, each),
    ]);
    return table(
      ['Tool', 'Status', 'Started', 'Duration', 'Action'],
      rows,
      'No command has run here recently.',
    );
  };
  const channel = async () => {
    const { messages } = await ask<{ messages: Message[] }>(`${path}/channel`);
    return messages.length > 0 ? messages.reverse().map(shown) : quiet('Nothing has been posted.');
  };

  const close = action(
    'Close the room',
    room,
    `Remove the containers of ${room}? Running commands are cancelled. The files are kept.`,
    () => ask(path, 'DELETE'),
  );
  const links = ['audit', 'roles'].map((page) =>
    h('a', { href: withQuery(`#${page}`, { tenant, room }) }, `View ${page}`),
  );
  return [
    heading(`${tenant} / ${room}`, links, close),
    card('Resource use', live(usage, 2000)),
    operation !== null && outputCard(path, operation),
    card('Operations', live(loadOperations, 1000)),
    h('div', { class: 'columns' }, card('Channel', live(channel, 2000)), filesCard(path)),
  ];
}

import { z } from 'zod';
import { NAME, NAME_RULE } from '../policy/names.ts';
import { UsageError } from './options.ts';
import { entryPage, fetchJson, placeOf, type RemoteOptions, routeTo, send, tenantsOf } from './remote.ts';
import { printTable } from './table.ts';

const roomList = z.object({
  rooms: z.array(
    z.looseObject({
      tenant: z.string().optional(),
      room: z.string(),
      state: z.string(),
      lastUsedAt: z.string(),
    }),
  ),
});

function roomName(text: string): string {
  if (NAME.test(text)) return text;
  throw new UsageError(`"${text}" is not a valid room name. A name has ${NAME_RULE}.`);
}

/** Lists the token's rooms or, if `target` is ROOM or ROOM:PATH, the files there. */
export async function list(
  where: string | undefined,
  options: RemoteOptions & { json?: boolean; recursive?: boolean },
): Promise<void> {
  if (where === undefined) {
    const asOperator = (options.tenant ?? tenantsOf(options.token)) !== undefined;
    const route = !asOperator
      ? '/rooms'
      : `/admin/overview${options.tenant ? `?tenant=${options.tenant}` : ''}`;
    const { rooms } = await fetchJson(options, 'GET', route, roomList);
    if (options.json) return console.log(JSON.stringify(rooms, null, 2));
    const rows = rooms.map(({ tenant = '', room, state, lastUsedAt }) => [tenant, room, state, lastUsedAt]);
    return printTable(
      [['TENANT', 'ROOM', 'STATE', 'LAST USED'], ...rows].map((row) => row.slice(asOperator ? 0 : 1)),
    );
  }
  const route = `${routeTo('entries', placeOf(where) ?? { room: roomName(where), path: '' })}?recursive=${Boolean(options.recursive)}`;
  const entries = [];
  for (let offset: number | undefined = 0; offset !== undefined;) {
    const page: z.infer<typeof entryPage> = await fetchJson(
      options,
      'GET',
      `${route}&offset=${offset}`,
      entryPage,
    );
    entries.push(...page.entries);
    offset = page.nextOffset;
  }
  if (options.json) return console.log(JSON.stringify(entries, null, 2));
  printTable([
    ['TYPE', 'SIZE', 'MODIFIED', 'PATH'],
    ...entries.map(({ type, size, modifiedAt, path }) => [type, String(size), modifiedAt, path]),
  ]);
}

export async function show(room: string, options: RemoteOptions): Promise<void> {
  const info = await fetchJson(options, 'GET', `/rooms/${roomName(room)}`, z.looseObject({}));
  console.log(JSON.stringify({ ...info, status: undefined }, null, 2));
}

/** Deletes the room if `target` is ROOM, or one path in it if `target` is ROOM:PATH. */
export async function remove(
  where: string,
  options: RemoteOptions & { recursive?: boolean; keepFiles?: boolean },
): Promise<void> {
  const place = placeOf(where);
  if (place && options.keepFiles) throw new UsageError('--keep-files is for a room, and not for a path.');
  if (place && routeTo('files', place).endsWith(`/rooms/${place.room}/files`)) {
    throw new UsageError(`Name a path after the colon, or delete the whole room as "${place.room}".`);
  }
  const route = place
    ? `${routeTo('files', place)}?recursive=${Boolean(options.recursive)}`
    : `/rooms/${roomName(where)}?deleteWorkspace=${!options.keepFiles}`;
  (await send(options, 'DELETE', route)).resume();
}

import { z } from 'zod';
import { NAME_PATTERN, NAME_RULE } from '../../policy/name-pattern.ts';
import { UsageError } from '../options.ts';
import {
  entryPageSchema,
  fetchGatewayJson,
  parseRoomPath,
  type GatewayClientOptions,
  buildWorkspaceRoute,
  sendGatewayRequest,
  decodeOperatorTenants,
} from './gateway-client.ts';
import { printTable } from './print-table.ts';

const roomListSchema = z.object({
  rooms: z.array(
    z.looseObject({
      tenant: z.string().optional(),
      room: z.string(),
      state: z.string(),
      lastUsedAt: z.string(),
    }),
  ),
});

function validateRoomName(text: string): string {
  if (NAME_PATTERN.test(text)) return text;
  throw new UsageError(`"${text}" is not a valid room name. A name has ${NAME_RULE}.`);
}

/** Lists the token's rooms or, if `target` is ROOM or ROOM:PATH, the files there. */
export async function runRoomsListCommand(
  target: string | undefined,
  options: GatewayClientOptions & { json?: boolean; recursive?: boolean },
): Promise<void> {
  if (target === undefined) {
    const isOperator = (options.tenant ?? decodeOperatorTenants(options.token)) !== undefined;
    const route = !isOperator
      ? '/rooms'
      : `/admin/overview${options.tenant ? `?tenant=${options.tenant}` : ''}`;
    const { rooms } = await fetchGatewayJson(options, 'GET', route, roomListSchema);
    if (options.json) return console.log(JSON.stringify(rooms, null, 2));
    const rows = rooms.map(({ tenant = '', room, state, lastUsedAt }) => [tenant, room, state, lastUsedAt]);
    return printTable(
      [['TENANT', 'ROOM', 'STATE', 'LAST USED'], ...rows].map((row) => row.slice(isOperator ? 0 : 1)),
    );
  }
  const route = `${buildWorkspaceRoute('entries', parseRoomPath(target) ?? { room: validateRoomName(target), path: '' })}?recursive=${Boolean(options.recursive)}`;
  const entries = [];
  for (let offset: number | undefined = 0; offset !== undefined;) {
    const page: z.infer<typeof entryPageSchema> = await fetchGatewayJson(
      options,
      'GET',
      `${route}&offset=${offset}`,
      entryPageSchema,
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

export async function runRoomsShowCommand(room: string, options: GatewayClientOptions): Promise<void> {
  const info = await fetchGatewayJson(options, 'GET', `/rooms/${validateRoomName(room)}`, z.looseObject({}));
  console.log(JSON.stringify({ ...info, status: undefined }, null, 2));
}

/** Deletes the room if `target` is ROOM, or one path in it if `target` is ROOM:PATH. */
export async function runRoomsRemoveCommand(
  target: string,
  options: GatewayClientOptions & { recursive?: boolean; keepFiles?: boolean },
): Promise<void> {
  const roomPath = parseRoomPath(target);
  if (roomPath && options.keepFiles) throw new UsageError('--keep-files is for a room, and not for a path.');
  if (roomPath && buildWorkspaceRoute('files', roomPath).endsWith(`/rooms/${roomPath.room}/files`)) {
    throw new UsageError(`Name a path after the colon, or delete the whole room as "${roomPath.room}".`);
  }
  const route = roomPath
    ? `${buildWorkspaceRoute('files', roomPath)}?recursive=${Boolean(options.recursive)}`
    : `/rooms/${validateRoomName(target)}?deleteWorkspace=${!options.keepFiles}`;
  (await sendGatewayRequest(options, 'DELETE', route)).resume();
}

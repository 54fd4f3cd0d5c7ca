import { z } from 'zod';
import { fetchJson, type RemoteOptions, send } from './remote.ts';
import { printTable } from './table.ts';

const text = z.string().optional();
const spaceList = z.object({
  spaces: z.array(
    z.looseObject({
      id: z.string(),
      tenant: text,
      kind: text,
      owner: text,
      lastMountedAt: text,
      rooms: z.array(z.string()),
    }),
  ),
});

export async function listSpaces(options: RemoteOptions & { json?: boolean }): Promise<void> {
  const route = `/admin/spaces${options.tenant ? `?tenant=${options.tenant}` : ''}`;
  const { spaces } = await fetchJson(options, 'GET', route, spaceList);
  if (options.json) return console.log(JSON.stringify(spaces, null, 2));
  printTable([
    ['ID', 'TENANT', 'KIND', 'OWNER', 'LAST MOUNTED', 'MOUNTED IN'],
    ...spaces.map(({ id, tenant, kind, owner, lastMountedAt, rooms }) =>
      [id, tenant, kind, owner, lastMountedAt, rooms.join(',')].map((cell) => cell || '-'),
    ),
  ]);
}

export async function removeSpace(id: string, options: RemoteOptions): Promise<void> {
  (await send(options, 'DELETE', `/admin/spaces/${encodeURIComponent(id)}`)).resume();
}

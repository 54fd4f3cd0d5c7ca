import { z } from 'zod';
import { fetchGatewayJson, type GatewayClientOptions, sendGatewayRequest } from './gateway-client.ts';
import { printTable } from './print-table.ts';

const optionalText = z.string().optional();
const spaceListSchema = z.object({
  spaces: z.array(
    z.looseObject({
      id: z.string(),
      tenant: optionalText,
      kind: optionalText,
      owner: optionalText,
      lastMountedAt: optionalText,
      rooms: z.array(z.string()),
    }),
  ),
});

export async function runSpacesListCommand(
  options: GatewayClientOptions & { json?: boolean },
): Promise<void> {
  const route = `/admin/spaces${options.tenant ? `?tenant=${options.tenant}` : ''}`;
  const { spaces } = await fetchGatewayJson(options, 'GET', route, spaceListSchema);
  if (options.json) return console.log(JSON.stringify(spaces, null, 2));
  printTable([
    ['ID', 'TENANT', 'KIND', 'OWNER', 'LAST MOUNTED', 'MOUNTED IN'],
    ...spaces.map(({ id, tenant, kind, owner, lastMountedAt, rooms }) =>
      [id, tenant, kind, owner, lastMountedAt, rooms.join(',')].map((cell) => cell || '-'),
    ),
  ]);
}

export async function runSpacesRemoveCommand(id: string, options: GatewayClientOptions): Promise<void> {
  (await sendGatewayRequest(options, 'DELETE', `/admin/spaces/${encodeURIComponent(id)}`)).resume();
}

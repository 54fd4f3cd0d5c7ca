/** Lists and deletes spaces: the volumes that a user or a role keeps across rooms. */
import { type Request, Router } from 'express';
import { canManageTenant } from '../../auth/principal.ts';
import { refuseOnStoreError, type AuditWriter } from '../../calls/audit/audit-writer.ts';
import { type Engine, SpaceInUseError } from '../../engines/engine.ts';
import type { Store } from '../../store/store.ts';
import { getClientAddress, type Authenticator } from '../auth/authenticator.ts';
import { HttpError } from '../http-error.ts';
import { OPERATOR_ROLE_NAME } from './operator-role.ts';

export interface SpaceRouteDeps {
  authenticator: Authenticator;
  engine: Engine;
  store: Store;
  audit: AuditWriter;
}

/**
 * Lists the engine's spaces, with their stored metadata. A space has no tenant, kind or owner if it was last mounted
 * by a release that did not record spaces in the store.
 */
async function listSpaces({ engine, store }: SpaceRouteDeps) {
  const engineSpaces = await engine.listSpaces();
  const records = new Map(
    (await refuseOnStoreError(store.spaces.list())).map((record) => [record.id, record]),
  );
  const rooms = await refuseOnStoreError(store.rooms.list());
  const roomNames = new Map(rooms.map(({ workspace, name }) => [workspace, name]));
  return engineSpaces.map(({ id, mountingWorkspaces }) => {
    const { tenant, kind, owner, mountedAt } = records.get(id) ?? {};
    return {
      id,
      tenant,
      kind,
      owner,
      lastMountedAt: mountedAt === undefined ? undefined : new Date(mountedAt).toISOString(),
      rooms: [...new Set(mountingWorkspaces.flatMap((workspace) => roomNames.get(workspace) ?? []))].sort(),
    };
  });
}

/** `authorizeTenants` verifies the operator's token, and returns the tenants that the request selects. */
export function createSpaceRoutes(
  deps: SpaceRouteDeps,
  authorizeTenants: (request: Request) => Promise<string[]>,
): Router {
  const { authenticator, engine, store, audit } = deps;
  return Router()
    .get('/spaces', async (request, response) => {
      const tenants = await authorizeTenants(request);
      const spaces = (await listSpaces(deps)).filter(({ tenant = '*' }) =>
        canManageTenant({ tenants }, tenant),
      );
      const sortKey = ({ tenant, kind, owner, id }: (typeof spaces)[number]) =>
        [tenant, kind, owner, id].join(' ');
      response.json({ spaces: spaces.sort((a, b) => sortKey(a).localeCompare(sortKey(b))) });
    })
    .delete('/spaces/:id', async (request, response) => {
      const operator = await authenticator.authenticateOperator(request);
      const startedAt = Date.now();
      const space = (await listSpaces(deps)).find(({ id }) => id === request.params.id);
      if (!space || !canManageTenant(operator, space.tenant ?? '*'))
        throw new HttpError(404, 'not_found', 'There is no such space. "warroom spaces ls" lists them.');
      const { id, tenant, kind, owner, rooms } = space;
      await engine.removeSpace(id).catch((error: unknown) => {
        if (!(error instanceof SpaceInUseError)) throw error;
        const mountedIn = rooms.length > 0 ? `these rooms: ${rooms.join(', ')}` : 'a room';
        const message = `The space is mounted in ${mountedIn}. Stop them with "warroom rooms rm ROOM --keep-files", and try again.`;
        throw new HttpError(409, error.code, message);
      });
      audit.recordAdminAction({
        tenant,
        subject: operator.subject,
        role: OPERATOR_ROLE_NAME,
        address: getClientAddress(request),
        tool: '(delete space)',
        arguments: { id, kind, owner },
      });
      await refuseOnStoreError(store.spaces.remove(id, startedAt));
      response.json({ id, tenant, kind, owner });
    });
}

/** Lists and deletes spaces: the volumes that a user or a role keeps across rooms. */
import { type Request, Router } from 'express';
import { mayManage } from '../../auth/principal.ts';
import { fromStore, type Recorder } from '../../calls/recorder.ts';
import { type Engine, SpaceInUse } from '../../engines/engine.ts';
import type { Store } from '../../store/store.ts';
import { addressOf, type Door } from '../door.ts';
import { HttpError } from '../http-error.ts';
import { OPERATOR } from './operator.ts';

export interface SpaceRouteParts {
  door: Door;
  engine: Engine;
  store: Store;
  recorder: Recorder;
}

/**
 * Lists the engine's spaces, with their stored metadata. A space has no tenant, kind or owner if it was last mounted
 * by a release that did not record spaces in the store.
 */
async function listSpaces({ engine, store }: SpaceRouteParts) {
  const listed = await engine.listSpaces();
  const records = new Map((await fromStore(store.spaces.all())).map((record) => [record.id, record]));
  const rooms = await fromStore(store.rooms.all());
  const roomNames = new Map(rooms.map(({ workspace, name }) => [workspace, name]));
  return listed.map(({ id, mountedWith }) => {
    const { tenant, kind, owner, mountedAt } = records.get(id) ?? {};
    return {
      id,
      tenant,
      kind,
      owner,
      lastMountedAt: mountedAt === undefined ? undefined : new Date(mountedAt).toISOString(),
      rooms: [...new Set(mountedWith.flatMap((workspace) => roomNames.get(workspace) ?? []))].sort(),
    };
  });
}

/** `authorizeTenants` verifies the operator's token, and returns the tenants that the request selects. */
export function spaceRoutes(
  parts: SpaceRouteParts,
  tenantsFor: (request: Request) => Promise<string[]>,
): Router {
  const { door, engine, store, recorder } = parts;
  return Router()
    .get('/spaces', async (request, response) => {
      const tenants = await tenantsFor(request);
      const spaces = (await listSpaces(parts)).filter(({ tenant = '*' }) => mayManage({ tenants }, tenant));
      const sortKey = ({ tenant, kind, owner, id }: (typeof spaces)[number]) =>
        [tenant, kind, owner, id].join(' ');
      response.json({ spaces: spaces.sort((a, b) => sortKey(a).localeCompare(sortKey(b))) });
    })
    .delete('/spaces/:id', async (request, response) => {
      const operator = await door.operator(request);
      const began = Date.now();
      const space = (await listSpaces(parts)).find(({ id }) => id === request.params.id);
      if (!space || !mayManage(operator, space.tenant ?? '*'))
        throw new HttpError(404, 'not_found', 'There is no such space. "warroom spaces ls" lists them.');
      const { id, tenant, kind, owner, rooms } = space;
      await engine.removeSpace(id).catch((error: unknown) => {
        if (!(error instanceof SpaceInUse)) throw error;
        const users = rooms.length > 0 ? `these rooms: ${rooms.join(', ')}` : 'a room';
        const message = `The space is mounted in ${users}. Stop them with "warroom rooms rm ROOM --keep-files", and try again.`;
        throw new HttpError(409, error.code, message);
      });
      recorder.action({
        tenant,
        subject: operator.subject,
        role: OPERATOR,
        address: addressOf(request),
        tool: '(delete space)',
        arguments: { id, kind, owner },
      });
      await fromStore(store.spaces.remove(id, began));
      response.json({ id, tenant, kind, owner });
    });
}

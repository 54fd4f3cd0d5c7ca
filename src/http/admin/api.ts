/** The admin API: the routes under /admin, all of which require an operator's token. */
import { type Request, Router } from 'express';
import { z } from 'zod';
import type { Additions } from '../../calls/additions.ts';
import { fromStore } from '../../calls/recorder.ts';
import { STATUSES } from '../../calls/statuses.ts';
import { NAME } from '../../policy/names.ts';
import { roomId } from '../../store/room-records.ts';
import { summaryOf } from '../../tools/room-tools.ts';
import type { WorkspaceAccess } from '../../tools/workspace-access.ts';
import { addressOf } from '../door.ts';
import { type Entrance, handingOn } from '../entrance.ts';
import type { Forwarder } from '../forwarder.ts';
import { HttpError, parsed } from '../http-error.ts';
import { roomRoutes } from '../room-routes.ts';
import { asOperator } from './operator.ts';
import { revoking, type RevokingParts } from './revoking.ts';
import { describeRole } from './roles.ts';
import { roomWatching, type WatchingParts } from './room-watching.ts';
import { type SpaceRouteParts, spaceRoutes } from './spaces.ts';
import { type Survey, survey, type SurveyParts } from './survey.ts';

export const IN_TENANT = '/admin/tenants/:tenant';
const MAX_STOPPED_ROOMS = 2000;

/** PostgreSQL rejects text that contains NUL. */
const text = z
  .string()
  .max(1024)
  .regex(/^[^\0]*$/)
  .optional();
const id = z.coerce.number().int().min(0).optional();
const place = z.object({ tenant: text, room: text });
const auditQuery = place.extend({
  subject: text,
  tool: text,
  text,
  status: z.enum(STATUSES).optional(),
  since: id,
  before: id,
  after: id,
  last: id,
});

export interface AdminParts extends SurveyParts, WatchingParts, RevokingParts, SpaceRouteParts {
  additions: Additions;
  workspace: WorkspaceAccess;
  forwarder: Forwarder | undefined;
}

/**
 * Returns the routes with which an operator inspects one room. They are mounted at `ADMIN_TENANT_PATH`, both on the
 * public port and on the peer port.
 */
export function operatorsRoomRoutes(entrance: Entrance, parts: AdminParts): Router[] {
  return [roomWatching(entrance, parts), roomRoutes(entrance, parts.calls, parts.workspace)];
}

export function adminApi(parts: AdminParts): Router {
  const { door, policies, store, additions, askPeers, forwarder } = parts;
  /** Authenticates the operator, and returns the tenant in the query or, if there is none, all of the token's. */
  const tenantsFor = async (request: Request) => {
    const { tenant } = parsed(place, request.query);
    const operator = await door.operator(request, tenant);
    return tenant === undefined ? operator.tenants : [tenant];
  };

  /** Authenticates the operator, and creates a caller with the operator role in the room that the path names. */
  const entrance: Entrance = async (request, response, room = '') => {
    const tenant = request.baseUrl.split('/').at(-1) ?? '';
    const { subject, expiresAt } = await door.operator(request, tenant);
    if (!NAME.test(tenant) || !NAME.test(room))
      throw new HttpError(404, 'not_found', 'There is no such room.');
    // Reading files would create the room, so check first that it exists.
    if (
      /^\/rooms\/[^/]+\/(entries|files|archive)/i.test(request.path) &&
      !(await fromStore(store.rooms.find({ tenant, name: room })))
    )
      throw new HttpError(404, 'not_found', 'The room has no workspace.');
    const who = {
      tenant,
      room,
      subject,
      identity: { name: subject, email: '' },
      address: addressOf(request),
    };
    const caller = { ...who, ...asOperator(policies.current.of({ tenant, name: room })) };
    return { caller, expiresAt, handOn: handingOn(forwarder, caller, request, response) };
  };

  return Router()
    .get('/admin/me', async (request, response) => {
      const { subject, tenants } = await door.operator(request);
      response.json({ subject, tenants });
    })
    .get('/admin/overview', async (request, response) => {
      const tenants = await tenantsFor(request);
      const [own, others, stored] = await Promise.all([
        survey(parts, tenants),
        askPeers('GET', `/survey/${encodeURIComponent(tenants.join())}`),
        fromStore(store.rooms.latest(tenants, MAX_STOPPED_ROOMS + 1)),
      ]);
      // The cast is safe because each replica responds with the result of `takeGatewaySnapshot`.
      const all = [own, ...(others.filter(Boolean) as Survey[])];
      const merged = Object.fromEntries(
        Object.keys(own).map((key) => [key, all.flatMap((each): unknown => Reflect.get(each, key) ?? [])]),
      );
      const live = all.flatMap(({ rooms }) => rooms);
      const known = new Set(live.map(({ tenant, room }) => roomId({ tenant, name: room })));
      const stopped = stored
        .slice(0, MAX_STOPPED_ROOMS)
        .filter((room) => !known.has(roomId(room)))
        .map((room) => ({ tenant: room.tenant, ...summaryOf({ ...room, state: 'stopped' }) }));
      response.json({
        ...merged,
        rooms: [...live, ...stopped],
        moreRooms: stored.length > MAX_STOPPED_ROOMS,
        silentReplicas: others.length + 1 - all.length,
      });
    })
    .get('/admin/audit', async (request, response) => {
      const tenants = await tenantsFor(request);
      const { after, last, ...asked } = parsed(auditQuery, request.query);
      const filter = { ...asked, tenant: undefined, tenants: tenants.includes('*') ? undefined : tenants };
      response.json(await fromStore(store.audit.read(filter, { after, last })));
    })
    .get('/admin/roles', async (request, response) => {
      const [tenant = '*'] = await tenantsFor(request);
      const policy = policies.current.of({ tenant, name: parsed(place, request.query).room });
      const roles = [...policy.roles.values(), ...(await additions.madeRoles(policy, tenant))];
      response.json({ tenant, roles: roles.map((role) => describeRole(policy, role)) });
    })
    .use('/admin', revoking(parts), spaceRoutes(parts, tenantsFor))
    .use(IN_TENANT, operatorsRoomRoutes(entrance, parts));
}

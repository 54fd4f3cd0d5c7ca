/** The admin API: the routes under /admin, all of which require an operator's token. */
import { type Request, Router } from 'express';
import { z } from 'zod';
import type { RuntimeDefinitions } from '../../calls/runtime-definitions.ts';
import { refuseOnStoreError } from '../../calls/audit/audit-writer.ts';
import { STATUSES } from '../../calls/statuses.ts';
import { NAME_PATTERN } from '../../policy/name-pattern.ts';
import { roomId } from '../../store/table-stores/room-store.ts';
import { summarizeRoom } from '../../tools/room-tools.ts';
import type { WorkspaceClient } from '../../tools/workspace/workspace-client.ts';
import { getClientAddress } from '../auth/authenticator.ts';
import { type AuthenticateRequest, bindForwarder } from '../auth/authenticate-request.ts';
import type { Forwarder } from '../peers/forwarder.ts';
import { HttpError, parseRequestInput } from '../http-error.ts';
import { createRoomRoutes } from '../routes/room-routes.ts';
import { createOperatorAccess } from './operator-role.ts';
import { createRevocationRoutes, type RevocationRouteDeps } from './revocation-routes.ts';
import { describeRole } from './describe-role.ts';
import { createRoomInspectionRoutes, type RoomInspectionDeps } from './room-inspection-routes.ts';
import { type SpaceRouteDeps, createSpaceRoutes } from './space-routes.ts';
import { type GatewaySnapshot, takeGatewaySnapshot, type GatewaySnapshotDeps } from './gateway-snapshot.ts';

export const ADMIN_TENANT_PATH = '/admin/tenants/:tenant';
const MAX_STOPPED_ROOMS = 2000;

/** PostgreSQL rejects text that contains NUL. */
const optionalText = z
  .string()
  .max(1024)
  .regex(/^[^\0]*$/)
  .optional();
const optionalInteger = z.coerce.number().int().min(0).optional();
const scopeQuerySchema = z.object({ tenant: optionalText, room: optionalText });
const auditQuerySchema = scopeQuerySchema.extend({
  subject: optionalText,
  tool: optionalText,
  text: optionalText,
  status: z.enum(STATUSES).optional(),
  since: optionalInteger,
  before: optionalInteger,
  after: optionalInteger,
  last: optionalInteger,
});

export interface AdminDeps
  extends GatewaySnapshotDeps, RoomInspectionDeps, RevocationRouteDeps, SpaceRouteDeps {
  definitions: RuntimeDefinitions;
  workspace: WorkspaceClient;
  forwarder: Forwarder | undefined;
}

/**
 * Returns the routes with which an operator inspects one room. They are mounted at `ADMIN_TENANT_PATH`, both on the
 * public port and on the peer port.
 */
export function createOperatorRoomRoutes(
  authenticateRequest: AuthenticateRequest,
  deps: AdminDeps,
): Router[] {
  return [
    createRoomInspectionRoutes(authenticateRequest, deps),
    createRoomRoutes(authenticateRequest, deps.dispatcher, deps.workspace),
  ];
}

export function createAdminRoutes(deps: AdminDeps): Router {
  const { authenticator, policies, store, definitions, queryPeers, forwarder } = deps;
  /** Authenticates the operator, and returns the tenant in the query or, if there is none, all of the token's. */
  const authorizeTenants = async (request: Request) => {
    const { tenant } = parseRequestInput(scopeQuerySchema, request.query);
    const operator = await authenticator.authenticateOperator(request, tenant);
    return tenant === undefined ? operator.tenants : [tenant];
  };

  /** Authenticates the operator, and creates a caller with the operator role in the room that the path names. */
  const authenticateRequest: AuthenticateRequest = async (request, response, room = '') => {
    const tenant = request.baseUrl.split('/').at(-1) ?? '';
    const { subject, expiresAt } = await authenticator.authenticateOperator(request, tenant);
    if (!NAME_PATTERN.test(tenant) || !NAME_PATTERN.test(room))
      throw new HttpError(404, 'not_found', 'There is no such room.');
    // Reading files would create the room, so check first that it exists.
    if (
      /^\/rooms\/[^/]+\/(entries|files|archive)/i.test(request.path) &&
      !(await refuseOnStoreError(store.rooms.find({ tenant, name: room })))
    )
      throw new HttpError(404, 'not_found', 'The room has no workspace.');
    const callerFields = {
      tenant,
      room,
      subject,
      identity: { name: subject, email: '' },
      address: getClientAddress(request),
    };
    const caller = {
      ...callerFields,
      ...createOperatorAccess(policies.current.resolve({ tenant, name: room })),
    };
    return { caller, expiresAt, forwardIfRemote: bindForwarder(forwarder, caller, request, response) };
  };

  return Router()
    .get('/admin/me', async (request, response) => {
      const { subject, tenants } = await authenticator.authenticateOperator(request);
      response.json({ subject, tenants });
    })
    .get('/admin/overview', async (request, response) => {
      const tenants = await authorizeTenants(request);
      const [localSnapshot, peerSnapshots, storedRooms] = await Promise.all([
        takeGatewaySnapshot(deps, tenants),
        queryPeers('GET', `/survey/${encodeURIComponent(tenants.join())}`),
        refuseOnStoreError(store.rooms.listRecentlyUsed(tenants, MAX_STOPPED_ROOMS + 1)),
      ]);
      // The cast is safe because each replica responds with the result of `takeGatewaySnapshot`.
      const snapshots = [localSnapshot, ...(peerSnapshots.filter(Boolean) as GatewaySnapshot[])];
      const merged = Object.fromEntries(
        Object.keys(localSnapshot).map((key) => [
          key,
          snapshots.flatMap((snapshot): unknown => Reflect.get(snapshot, key) ?? []),
        ]),
      );
      const liveRooms = snapshots.flatMap(({ rooms }) => rooms);
      const liveRoomIds = new Set(liveRooms.map(({ tenant, room }) => roomId({ tenant, name: room })));
      const stoppedRooms = storedRooms
        .slice(0, MAX_STOPPED_ROOMS)
        .filter((room) => !liveRoomIds.has(roomId(room)))
        .map((room) => ({ tenant: room.tenant, ...summarizeRoom({ ...room, state: 'stopped' }) }));
      response.json({
        ...merged,
        rooms: [...liveRooms, ...stoppedRooms],
        moreRooms: storedRooms.length > MAX_STOPPED_ROOMS,
        silentReplicas: peerSnapshots.length + 1 - snapshots.length,
      });
    })
    .get('/admin/audit', async (request, response) => {
      const tenants = await authorizeTenants(request);
      const { after, last, ...criteria } = parseRequestInput(auditQuerySchema, request.query);
      const filter = { ...criteria, tenant: undefined, tenants: tenants.includes('*') ? undefined : tenants };
      response.json(await refuseOnStoreError(store.audit.readPage(filter, { after, last })));
    })
    .get('/admin/roles', async (request, response) => {
      const [tenant = '*'] = await authorizeTenants(request);
      const policy = policies.current.resolve({
        tenant,
        name: parseRequestInput(scopeQuerySchema, request.query).room,
      });
      const roles = [...policy.roles.values(), ...(await definitions.listDynamicRoles(policy, tenant))];
      response.json({ tenant, roles: roles.map((role) => describeRole(policy, role)) });
    })
    .use('/admin', createRevocationRoutes(deps), createSpaceRoutes(deps, authorizeTenants))
    .use(ADMIN_TENANT_PATH, createOperatorRoomRoutes(authenticateRequest, deps));
}

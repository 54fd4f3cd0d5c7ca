/**
 * Creates the gateway's three Express apps: public, peer and metrics. To follow a tool call, start at `createMcpRoute`
 * in mcp/mcp-route.ts.
 */
import express, { type Express } from 'express';
import type { ToolDispatcher } from '../calls/tool-dispatcher.ts';
import type { EventBus } from '../calls/event-bus.ts';
import type { RoomSummary } from '../rooms/room.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { summarizeRoom } from '../tools/room-tools.ts';
import type { WorkspaceClient } from '../tools/workspace/workspace-client.ts';
import {
  createAdminRoutes,
  type AdminDeps,
  ADMIN_TENANT_PATH,
  createOperatorRoomRoutes,
} from './admin/admin-routes.ts';
import { takeGatewaySnapshot } from './admin/gateway-snapshot.ts';
import { createConsoleRoute } from './routes/console-route.ts';
import { type Authenticator, RESOURCE_METADATA_PATH } from './auth/authenticator.ts';
import type { AuthenticateRequest } from './auth/authenticate-request.ts';
import { type WebhookRouteDeps, createWebhookRoute } from './routes/webhook-route.ts';
import { createErrorHandler, HttpError } from './http-error.ts';
import { createMcpRoute, type McpRouteDeps } from './mcp/mcp-route.ts';
import type { PeerAuthenticator } from './peers/peer-authenticator.ts';
import { createNotGrantedError, createRoomRoutes } from './routes/room-routes.ts';
import type { HostOriginGuard } from './auth/host-origin-guard.ts';

/** Everything that the routes of the public and peer apps depend on. */
export interface AppDeps extends McpRouteDeps {
  hostOriginGuard: HostOriginGuard;
  authenticator: Authenticator;
  authenticateRequest: AuthenticateRequest;
  events: EventBus;
  webhooks: WebhookRouteDeps;
  admin: AdminDeps;
  dispatcher: ToolDispatcher;
  workspace: WorkspaceClient;
  listRooms: (tenant: string) => Promise<RoomSummary[]>;
  /** The URL of the external identity provider, or `undefined` if the gateway issues its own tokens. */
  issuer: string | undefined;
  /** Returns the result of each readiness check, by name. */
  checkReadiness: (includeEngine: boolean) => Promise<Record<string, boolean>>;
  log: Log;
}

const MCP_PATHS = ['/rooms/:room/mcp', '/mcp'];

function createBaseApp(): Express {
  return express().disable('x-powered-by').disable('etag').enable('case sensitive routing');
}

/** Creates the app for the public port, which serves agents, operators, webhooks and health probes. */
export function createPublicApp(deps: AppDeps): Express {
  const {
    hostOriginGuard,
    authenticator,
    authenticateRequest,
    dispatcher,
    workspace,
    issuer,
    checkReadiness,
    log,
  } = deps;
  const app = createBaseApp();
  // Health probes may send any Host header, so their routes come before the Host check.
  app.get('/healthz', (_, response) => response.json({ status: 'ok' }));
  app.get('/readyz', async (request, response) => {
    const checks = await checkReadiness(request.query.exclude !== 'engine');
    const ready = Object.values(checks).every(Boolean);
    response.status(ready ? 200 : 503).json({ status: ready ? 'ready' : 'not ready', checks });
  });

  app.use(hostOriginGuard.createMiddleware());
  // Tool calls enter here.
  app.all(MCP_PATHS, createMcpRoute(authenticateRequest, deps));
  app.use((_, response, next) => {
    response.set({ 'X-Content-Type-Options': 'nosniff', 'Cache-Control': 'no-store' });
    next();
  });
  app.get(`${RESOURCE_METADATA_PATH}{/*resource}`, (request, response) => {
    response.json({
      resource: hostOriginGuard.getBaseUrl(request),
      resource_name: 'Warroom',
      authorization_servers: issuer && [issuer],
      bearer_methods_supported: ['header'],
    });
  });
  app.get('/rooms', async (request, response) => {
    const { principal, policy, role } = await authenticator.authenticateAgent(request);
    if (!dispatcher.hasBuiltIn({ policy, role }, 'room_info'))
      throw createNotGrantedError(role.name, 'room_info');
    const visibleRooms = (await deps.listRooms(principal.tenant)).filter(({ name }) =>
      principal.canAccessRoom(name),
    );
    response.json({ rooms: visibleRooms.sort((a, b) => a.name.localeCompare(b.name)).map(summarizeRoom) });
  });
  app.all('/hooks/*route', createWebhookRoute(deps.webhooks));
  app.use('/console', createConsoleRoute());
  app.use(createAdminRoutes(deps.admin));
  app.use(createRoomRoutes(authenticateRequest, dispatcher, workspace));
  app.use(() => {
    throw new HttpError(
      404,
      'no_such_route',
      'There is no such route. MCP is at /rooms/{room}/mcp, and the console at /console/.',
    );
  });
  return app.use(createErrorHandler(log));
}

/**
 * Creates the app for the peer port, which serves other replicas. The replica that forwards a request has already
 * checked its token, Host and Origin.
 */
export function createPeerApp(peerAuthenticator: PeerAuthenticator, deps: AppDeps): Express {
  const { dispatcher, workspace, admin, log } = deps;
  return createBaseApp()
    .use(peerAuthenticator.createSignalRoutes(deps.events))
    .all(MCP_PATHS, createMcpRoute(peerAuthenticator.authenticateRequest, deps))
    .use(createRoomRoutes(peerAuthenticator.authenticateRequest, dispatcher, workspace))
    .use(ADMIN_TENANT_PATH, createOperatorRoomRoutes(peerAuthenticator.authenticateRequest, admin))
    .get('/survey/:tenants', async ({ params }, response) =>
      response.json(await takeGatewaySnapshot(admin, params.tenants.split(','))),
    )
    .post('/revocations', async (_, response) => {
      await admin.revocations.refresh();
      response.json({});
    })
    .use(createErrorHandler(log));
}

/** Creates the app for the metrics port. Metrics have their own port because their labels contain tenant names. */
export function createMetricsApp(metrics: Metrics, log: Log): Express {
  return createBaseApp()
    .get('/metrics', async (_, response) => response.type(metrics.contentType).send(await metrics.scrape()))
    .use(createErrorHandler(log));
}

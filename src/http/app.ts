/**
 * Creates the gateway's three Express apps: public, peer and metrics. To follow a tool call, start at `createMcpRoute`
 * in mcp/mcp-route.ts.
 */
import express, { type Express } from 'express';
import type { Calls } from '../calls/calls.ts';
import type { Notices } from '../calls/notices.ts';
import type { RoomOutline } from '../rooms/room.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { summaryOf } from '../tools/room-tools.ts';
import type { WorkspaceAccess } from '../tools/workspace-access.ts';
import { adminApi, type AdminParts, IN_TENANT, operatorsRoomRoutes } from './admin/api.ts';
import { survey } from './admin/survey.ts';
import { consoleRoute } from './console-route.ts';
import { type Door, METADATA_PATH } from './door.ts';
import type { Entrance } from './entrance.ts';
import { type HookParts, hookRoute } from './hook-route.ts';
import { answerErrors, HttpError } from './http-error.ts';
import { mcpRoute, type McpRouteDeps } from './mcp-route.ts';
import type { PeerDoor } from './peer-door.ts';
import { notGranted, roomRoutes } from './room-routes.ts';
import type { Site } from './site.ts';

/** Everything that the routes of the public and peer apps depend on. */
export interface AppParts extends McpRouteDeps {
  site: Site;
  door: Door;
  entrance: Entrance;
  notices: Notices;
  hooks: HookParts;
  admin: AdminParts;
  calls: Calls;
  workspace: WorkspaceAccess;
  roomsOf: (tenant: string) => Promise<RoomOutline[]>;
  /** The URL of the external identity provider, or `undefined` if the gateway issues its own tokens. */
  issuer: string | undefined;
  /** Returns the result of each readiness check, by name. */
  readiness: (withEngine: boolean) => Promise<Record<string, boolean>>;
  log: Log;
}

const MCP_PATHS = ['/rooms/:room/mcp', '/mcp'];

function bareApp(): Express {
  return express().disable('x-powered-by').disable('etag').enable('case sensitive routing');
}

/** Creates the app for the public port, which serves agents, operators, webhooks and health probes. */
export function createApp(parts: AppParts): Express {
  const { site, door, entrance, calls, workspace, issuer, readiness, log } = parts;
  const app = bareApp();
  // Health probes may send any Host header, so their routes come before the Host check.
  app.get('/healthz', (_, response) => response.json({ status: 'ok' }));
  app.get('/readyz', async (request, response) => {
    const checks = await readiness(request.query.exclude !== 'engine');
    const ready = Object.values(checks).every(Boolean);
    response.status(ready ? 200 : 503).json({ status: ready ? 'ready' : 'not ready', checks });
  });

  app.use(site.guard());
  // Tool calls enter here.
  app.all(MCP_PATHS, mcpRoute(entrance, parts));
  app.use((_, response, next) => {
    response.set({ 'X-Content-Type-Options': 'nosniff', 'Cache-Control': 'no-store' });
    next();
  });
  app.get(`${METADATA_PATH}{/*resource}`, (request, response) => {
    response.json({
      resource: site.root(request),
      resource_name: 'Warroom',
      authorization_servers: issuer && [issuer],
      bearer_methods_supported: ['header'],
    });
  });
  app.get('/rooms', async (request, response) => {
    const { principal, policy, role } = await door.identify(request);
    if (!calls.hasBuiltIn({ policy, role }, 'room_info')) throw notGranted(role.name, 'room_info');
    const visible = (await parts.roomsOf(principal.tenant)).filter(({ name }) => principal.mayEnter(name));
    response.json({ rooms: visible.sort((a, b) => a.name.localeCompare(b.name)).map(summaryOf) });
  });
  app.all('/hooks/*route', hookRoute(parts.hooks));
  app.use('/console', consoleRoute());
  app.use(adminApi(parts.admin));
  app.use(roomRoutes(entrance, calls, workspace));
  app.use(() => {
    throw new HttpError(
      404,
      'no_such_route',
      'There is no such route. MCP is at /rooms/{room}/mcp, and the console at /console/.',
    );
  });
  return app.use(answerErrors(log));
}

/**
 * Creates the app for the peer port, which serves other replicas. The replica that forwards a request has already
 * checked its token, Host and Origin.
 */
export function createPeerApp(door: PeerDoor, parts: AppParts): Express {
  const { calls, workspace, admin, log } = parts;
  return bareApp()
    .use(door.signals(parts.notices))
    .all(MCP_PATHS, mcpRoute(door.entrance, parts))
    .use(roomRoutes(door.entrance, calls, workspace))
    .use(IN_TENANT, operatorsRoomRoutes(door.entrance, admin))
    .get('/survey/:tenants', async ({ params }, response) =>
      response.json(await survey(admin, params.tenants.split(','))),
    )
    .post('/revocations', async (_, response) => {
      await admin.revocations.refresh();
      response.json({});
    })
    .use(answerErrors(log));
}

/** Creates the app for the metrics port. Metrics have their own port because their labels contain tenant names. */
export function createMetricsApp(metrics: Metrics, log: Log): Express {
  return bareApp()
    .get('/metrics', async (_, response) => response.type(metrics.contentType).send(await metrics.scrape()))
    .use(answerErrors(log));
}

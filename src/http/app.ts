import express, { type Express } from 'express';
import type { Calls } from '../calls/calls.ts';
import type { McpEndpoint } from '../mcp/endpoint.ts';
import type { Rooms } from '../rooms/rooms.ts';
import type { Log } from '../telemetry/log.ts';
import type { Metrics } from '../telemetry/metrics.ts';
import { type Door, METADATA_PATH } from './door.ts';
import { answerErrors, HttpError } from './http-error.ts';
import { mcpRoute } from './mcp-route.ts';
import { roomRoutes } from './room-routes.ts';
import type { Site } from './site.ts';

export interface AppParts {
  site: Site;
  door: Door;
  endpoint: McpEndpoint;
  calls: Calls;
  rooms: Rooms;
  /** An outside issuer, where one is trusted. */
  issuer: string | undefined;
  bodyLimit: number;
  readiness: () => Promise<Record<string, boolean>>;
  log: Log;
}

function bareApp(): Express {
  return express().disable('x-powered-by').disable('etag').enable('case sensitive routing');
}

export function createApp({
  site,
  door,
  endpoint,
  calls,
  rooms,
  issuer,
  bodyLimit,
  readiness,
  log,
}: AppParts): Express {
  const app = bareApp();
  // These come before the Host check, since a probe calls them by any name.
  app.get('/healthz', (_, response) => response.json({ status: 'ok' }));
  app.get('/readyz', async (_, response) => {
    const checks = await readiness();
    const ready = Object.values(checks).every(Boolean);
    response.status(ready ? 200 : 503).json({ status: ready ? 'ready' : 'not ready', checks });
  });

  app.use(site.guard());
  app.all(['/rooms/:room/mcp', '/mcp'], mcpRoute(door, endpoint, bodyLimit));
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
  app.use(roomRoutes(door, calls, rooms));
  app.use(() => {
    throw new HttpError(404, 'no_such_route', 'There is no such route. MCP is at /rooms/{room}/mcp.');
  });
  return app.use(answerErrors(log));
}

/** On a port of its own, since the metrics name tenants. */
export function createMetricsApp(metrics: Metrics, log: Log): Express {
  return bareApp()
    .get('/metrics', async (_, response) => response.type(metrics.contentType).send(await metrics.scrape()))
    .use(answerErrors(log));
}

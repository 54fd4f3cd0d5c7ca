/** The admin API, as far as the page uses it. */

const KEY = 'warroom-token';

export interface Gauge {
  used?: number;
  limit?: number;
}
export interface Room {
  tenant: string;
  room: string;
  state: string;
  lastUsedAt: string;
  failure?: string;
  cpu?: Gauge;
  memory?: Gauge;
  disk?: Gauge;
}
export interface Minute {
  at: number;
  calls: number;
  errors: number;
  totalMs: number;
}

export interface Overview {
  rooms: Room[];
  operations: {
    operationId: string;
    tenant: string;
    room: string;
    tool: string;
    subject: string;
    startedAt: string;
  }[];
  servers: { tenant: string; room: string; server: string; health: string }[];
  pool: { sandbox: string; ready: number; wanted: number; failing: boolean }[];
  minutes: Minute[];
  moreRooms: boolean;
  silentReplicas: number;
}

export interface Operator {
  subject: string;
  tenants: string[];
}

export const session = {
  /** It lasts as long as the tab, and no cookie carries it to another page's requests. */
  get token(): string {
    return sessionStorage.getItem(KEY) ?? '';
  },
  set token(value: string) {
    sessionStorage.setItem(KEY, value);
  },
  onRefused: undefined as ((why: string) => void) | undefined,
};

export function withQuery(path: string, query: Record<string, string | number | undefined>): string {
  const given = Object.entries(query).flatMap(([name, value]) =>
    value === undefined || value === '' ? [] : [[name, String(value)]],
  );
  return given.length > 0 ? `${path}?${new URLSearchParams(given).toString()}` : path;
}

export const roomPath = (tenant: string, room: string) =>
  `tenants/${encodeURIComponent(tenant)}/rooms/${encodeURIComponent(room)}`;

export async function request(path: string, method = 'GET', body?: object): Promise<Response> {
  const headers = {
    authorization: `Bearer ${session.token}`,
    ...(body && { 'content-type': 'application/json' }),
  };
  const response = await fetch(`../admin/${path}`, {
    method,
    headers,
    body: body && JSON.stringify(body),
  }).catch(() => {
    throw new Error('The gateway does not answer.');
  });
  if (response.ok) return response;
  // The cast is safe: every error of the gateway has this form, and a proxy's is no JSON.
  const { message = `The gateway answered ${response.status}.` } = (await response
    .json()
    .catch(() => ({}))) as { message?: string };
  if (response.status === 401) session.onRefused?.(message);
  throw new Error(message);
}

export async function ask<T>(path: string, method?: string, body?: object): Promise<T> {
  // The cast is safe: the gateway that answers has served this page.
  return (await (await request(path, method, body)).json()) as T;
}

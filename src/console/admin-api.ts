/** A client for the parts of the admin API that the console uses. The interfaces mirror the API's JSON. */

const TOKEN_STORAGE_KEY = 'warroom-token';

export interface ResourceUsage {
  used?: number;
  limit?: number;
}
export interface RoomRow {
  tenant: string;
  room: string;
  state: string;
  lastUsedAt: string;
  failure?: string;
  cpu?: ResourceUsage;
  memory?: ResourceUsage;
  disk?: ResourceUsage;
}
/** The totals of the calls in one minute. `at` is the start of the minute, in milliseconds since the epoch. */
export interface MinuteTotals {
  at: number;
  calls: number;
  errors: number;
  totalMs: number;
}

export interface OverviewResponse {
  rooms: RoomRow[];
  operations: {
    operationId: string;
    tenant: string;
    room: string;
    tool: string;
    subject: string;
    startedAt: string;
  }[];
  servers: { tenant: string; room: string; server: string; health: string }[];
  /** For each sandbox, the number of warm containers that are `ready`, and the target number (`wanted`). */
  pool: { sandbox: string; ready: number; wanted: number; failing: boolean }[];
  minutes: MinuteTotals[];
  /** Whether older stopped rooms were left out of `rooms`. */
  moreRooms: boolean;
  /** The number of replicas that did not respond. */
  silentReplicas: number;
}

export interface SignedInOperator {
  subject: string;
  tenants: string[];
}

export const tabSession = {
  /** The token lasts as long as the tab. It is not a cookie, so requests from other pages do not carry it. */
  get token(): string {
    return sessionStorage.getItem(TOKEN_STORAGE_KEY) ?? '';
  },
  set token(value: string) {
    sessionStorage.setItem(TOKEN_STORAGE_KEY, value);
  },
};

const unauthorizedListeners: ((message: string) => void)[] = [];

/** Calls `listener` with the gateway's message whenever the gateway refuses the token. */
export function onUnauthorized(listener: (message: string) => void): void {
  unauthorizedListeners.push(listener);
}

/** Appends a query string to `path`, leaving out values that are `undefined` or empty. */
export function appendQuery(path: string, query: Record<string, string | number | undefined>): string {
  const entries = Object.entries(query).flatMap(([name, value]) =>
    value === undefined || value === '' ? [] : [[name, String(value)]],
  );
  return entries.length > 0 ? `${path}?${new URLSearchParams(entries).toString()}` : path;
}

export const buildRoomPath = (tenant: string, room: string) =>
  `tenants/${encodeURIComponent(tenant)}/rooms/${encodeURIComponent(room)}`;

/** Sends a request to the admin API. If it fails, throws an error whose message can be shown to the operator. */
export async function fetchAdmin(path: string, method = 'GET', body?: object): Promise<Response> {
  const headers = {
    authorization: `Bearer ${tabSession.token}`,
    ...(body && { 'content-type': 'application/json' }),
  };
  const response = await fetch(`../admin/${path}`, {
    method,
    headers,
    body: body && JSON.stringify(body),
  }).catch(() => {
    throw new Error('The gateway is not responding.');
  });
  if (response.ok) return response;
  // The cast is safe: every gateway error has this shape. A proxy's error is not JSON, and gets the default message.
  const { message = `The gateway responded with status ${response.status}.` } = (await response
    .json()
    .catch(() => ({}))) as { message?: string };
  if (response.status === 401) for (const listener of unauthorizedListeners) listener(message);
  throw new Error(message);
}

export async function fetchAdminJson<T>(path: string, method?: string, body?: object): Promise<T> {
  // The cast is safe: the response comes from the same gateway that served this page.
  return (await (await fetchAdmin(path, method, body)).json()) as T;
}

import type { Generated } from 'kysely';

/** The database schema, for Kysely. Numeric times are milliseconds since the Unix epoch. Structured values are JSON. */
export interface Tables {
  settings: { name: string; value: string };
  rooms: { tenant: string; name: string; workspace: string; created_at: number; last_used_at: number };
  /** Orphaned workspaces, which belong to no room, each with the time at which it may be deleted. */
  loose_workspaces: { workspace: string; delete_at: number };
  operations: {
    id: string;
    tenant: string;
    room: string;
    tool: string;
    started_at: number;
    /** The data that another gateway needs to take over the operation. */
    call: string;
    /** Null while the operation runs. */
    result: string | null;
    /** The result's stdout and stderr. Null while the operation runs, and after its output has been trimmed. */
    excerpt: string | null;
    ended_at: number | null;
    /** The size of the operation's output in `output_chunks` and `excerpt`. */
    output_bytes: number;
  };
  output_chunks: { operation: string; stream: string; start: number; bytes: Uint8Array };
  audit: {
    id: Generated<number>;
    at: number;
    tenant: string | null;
    room: string | null;
    subject: string | null;
    tool: string | null;
    status: string;
    /** The audit record's other fields. */
    detail: string;
  };
  /** `sealed` is the encrypted value. */
  secrets: { tenant: string; name: string; key_id: string; sealed: string; updated_at: number };
  server_switches: { tenant: string; room: string; server: string; enabled: number; updated_at: number };
  /** `last` is the `seq` of the latest message, and `at` is when the channel was last used. */
  channels: { tenant: string; room: string; last: number; at: number; status: string | null };
  messages: { tenant: string; room: string; seq: number; at: number; body: string };
  memories: {
    id: Generated<number>;
    tenant: string;
    title: string;
    text: string;
    tags: string;
    author: string;
    role: string;
    room: string;
    at: number;
  };
  /** Runtime definitions: the roles, presets and prompts that agents add. */
  additions: { tenant: string; kind: string; scope: string; name: string; value: string; at: number };
  /** The queue of webhook deliveries. */
  deliveries: {
    id: Generated<number>;
    tenant: string;
    hook: string;
    digest: string;
    room: string;
    operation: string;
    /** Null once the delivery is finished. */
    request: string | null;
    at: number;
    attempts: number;
    due_at: number;
  };
  revocations: { tenant: string; kind: 'token' | 'subject'; value: string; author: string; at: number };
  spaces: { id: string; tenant: string; kind: string; owner: string; mounted_at: number };
  // The remaining tables exist only on PostgreSQL, as do `call_rates` and `call_slots`, which `CallCountStore` uses.
  replicas: { id: string; url: string; key_id: string; expires_at: Date };
  /** Room assignments: which replica owns which room. */
  claims: { tenant: string; name: string; replica: string | null; state: string };
  /** Quota reservations, one for each container. */
  shares: { id: string; tenant: string; room: string; cpus: number; memory: number };
}

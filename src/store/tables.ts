import type { Generated } from 'kysely';

/** Times are milliseconds since 1970. Structured values are JSON text. */
export interface Tables {
  settings: { name: string; value: string };
  rooms: { tenant: string; name: string; workspace: string; created_at: number; last_used_at: number };
  /** Workspaces that belong to no room, each with the time at which it may go. */
  loose_workspaces: { workspace: string; delete_at: number };
  operations: {
    id: string;
    tenant: string;
    room: string;
    tool: string;
    started_at: number;
    /** What a later gateway needs to take the operation over. */
    call: string;
    /** Null while it runs. */
    result: string | null;
    /** The result's stdout and stderr. Null also once they have been trimmed. */
    excerpt: string | null;
    ended_at: number | null;
    /** How much `output_chunks` and `excerpt` hold of it. */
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
    /** The rest of the record. */
    detail: string;
  };
  secrets: { tenant: string; name: string; key_id: string; sealed: string; updated_at: number };
  server_switches: { tenant: string; room: string; server: string; enabled: number; updated_at: number };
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
  additions: { tenant: string; kind: string; scope: string; name: string; value: string; at: number };
  deliveries: {
    id: Generated<number>;
    tenant: string;
    hook: string;
    digest: string;
    room: string;
    operation: string;
    /** Null once it is done. */
    request: string | null;
    at: number;
    attempts: number;
    due_at: number;
  };
  revocations: { tenant: string; kind: 'token' | 'subject'; value: string; author: string; at: number };
  spaces: { id: string; tenant: string; kind: string; owner: string; mounted_at: number };
  // The rest are only on PostgreSQL, as are the two tables of `CallCounts`.
  replicas: { id: string; url: string; key_id: string; expires_at: Date };
  claims: { tenant: string; name: string; replica: string | null; state: string };
  shares: { id: string; tenant: string; room: string; cpus: number; memory: number };
}

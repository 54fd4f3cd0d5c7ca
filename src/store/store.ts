import { createHmac, randomInt, randomUUID } from 'node:crypto';
import { getErrorMessage, WarroomError } from '../errors.ts';
import { DefinitionStore } from './table-stores/definition-store.ts';
import { insertAuditRecords, type AuditRecord, AuditStore } from './table-stores/audit-store.ts';
import { CallCountStore } from './replica-stores/call-count-store.ts';
import { ChannelStore } from './table-stores/channel-store.ts';
import { RoomAssignmentStore } from './replica-stores/room-assignment-store.ts';
import { connectDatabase, withDatabase } from './drivers/connect.ts';
import { type Database, writeTransaction } from './database.ts';
import { WebhookDeliveryStore } from './table-stores/webhook-delivery-store.ts';
import { AgentMemoryStore } from './table-stores/agent-memory-store.ts';
import { migrateToLatest, describeMigrationState } from './migrations/index.ts';
import { assertNotMoved } from './sqlite-to-postgres/move-marker.ts';
import {
  type OperationCompletion,
  completeOperations,
  OperationStore,
} from './table-stores/operation-store.ts';
import { describePostgresUrl, isPostgresUrl } from './drivers/postgres-url.ts';
import type { PoolSettings } from './drivers/postgres.ts';
import { ReplicaStore } from './replica-stores/replica-store.ts';
import { RevocationStore } from './table-stores/revocation-store.ts';
import { RoomStore } from './table-stores/room-store.ts';
import { SecretStore } from './table-stores/secret-store.ts';
import { SpaceStore } from './table-stores/space-store.ts';
import { ServerSwitchStore } from './table-stores/server-switch-store.ts';
import { StoreLifecycle } from './store-lifecycle.ts';

const MIGRATION_POOL: PoolSettings = { connections: 1 };
const MAIN_POOL: PoolSettings = { connections: 10, statementTimeoutMs: 15_000 };
/** A replica renews its lease on a dedicated connection, so that it does not lose the lease when it is busy. */
const LEASE_POOL: PoolSettings = { connections: 1, statementTimeoutMs: 3000 };

/** The stores through which a gateway's replicas coordinate. */
export interface SharedStores {
  replicas: ReplicaStore;
  assignments: RoomAssignmentStore;
  callCounts: CallCountStore;
}

/** Connects to the gateway's SQLite or PostgreSQL database, and provides one store for each kind of data. */
export class Store {
  readonly rooms: RoomStore;
  readonly operations: OperationStore;
  readonly audit: AuditStore;
  readonly secrets: SecretStore;
  readonly serverSwitches: ServerSwitchStore;
  readonly channels: ChannelStore;
  readonly memories: AgentMemoryStore;
  readonly definitions: DefinitionStore;
  readonly deliveries: WebhookDeliveryStore;
  readonly revocations: RevocationStore;
  readonly spaces: SpaceStore;
  readonly lifecycle: StoreLifecycle;
  /** It is `undefined` on SQLite, because only PostgreSQL supports replicas. */
  readonly shared: SharedStores | undefined;
  /** A random id that distinguishes this store's containers and workspaces from other gateways' on the same engine. */
  readonly instance: string;

  private constructor(
    private readonly db: Database,
    private readonly leaseDb: Database | undefined,
    private readonly settings: Map<string, string>,
  ) {
    this.rooms = new RoomStore(db);
    this.operations = new OperationStore(db);
    this.audit = new AuditStore(db);
    this.secrets = new SecretStore(db);
    this.serverSwitches = new ServerSwitchStore(db);
    this.channels = new ChannelStore(db);
    this.memories = new AgentMemoryStore(db);
    this.definitions = new DefinitionStore(db);
    this.deliveries = new WebhookDeliveryStore(db);
    this.revocations = new RevocationStore(db);
    this.spaces = new SpaceStore(db);
    this.lifecycle = new StoreLifecycle(db);
    this.shared = leaseDb && {
      replicas: new ReplicaStore(leaseDb),
      assignments: new RoomAssignmentStore(db),
      callCounts: new CallCountStore(db),
    };
    this.instance = this.#requireSetting('instance');
  }

  /**
   * Opens and migrates the store at `location`, which is the path of a SQLite file or a PostgreSQL URL. A caller that
   * only reads can turn `migrate` off. Throws a `store_unavailable` error if the store cannot be opened.
   */
  static async open(location: string, { migrate = true } = {}): Promise<Store> {
    const isPostgres = isPostgresUrl(location);
    let db: Database | undefined;
    try {
      if (migrate && isPostgres) {
        const migrationDb = connectDatabase(location, MIGRATION_POOL);
        await migrateToLatest(migrationDb).finally(() => migrationDb.destroy());
      }
      db = connectDatabase(location, MAIN_POOL);
      if (!isPostgres) await assertNotMoved(db);
      // Migrate SQLite on the main connection, because opening the file twice in one process would release its locks.
      if (migrate && !isPostgres) await migrateToLatest(db);
      const rows = await db.selectFrom('settings').selectAll().execute();
      const settings = new Map(rows.map(({ name, value }) => [name, value]));
      return new Store(db, isPostgres ? connectDatabase(location, LEASE_POOL) : undefined, settings);
    } catch (cause) {
      await db?.destroy();
      const message = `Cannot open the store ${isPostgres ? describePostgresUrl(location) : location}: ${getErrorMessage(cause)}.`;
      throw new WarroomError('store_unavailable', message, { cause });
    }
  }

  /** Returns a phrase that describes the store's migration state, without changing it. Throws if it is unusable. */
  static async describeState(location: string): Promise<string> {
    return withDatabase(
      location,
      (db) => assertNotMoved(db).then(() => describeMigrationState(db)),
      MAIN_POOL,
    );
  }

  /** Derives a key from the store's secret. All gateways on this store get the same key, and nobody else can get it. */
  deriveKey(purpose: string): Buffer {
    return createHmac('sha256', this.#requireSetting('secret')).update(purpose).digest();
  }

  /**
   * Stores operations' completions and audit records in one transaction. If an operation had already ended, its
   * completion and its audit record are skipped, so that each is stored only once.
   */
  record(completions: OperationCompletion[], records: AuditRecord[]): Promise<void> {
    return writeTransaction(this.db, async (transaction) => {
      const alreadyEnded = await completeOperations(transaction, completions);
      await insertAuditRecords(
        transaction,
        records.filter(({ operationId = '' }) => !alreadyEnded.has(operationId)),
      );
    });
  }

  /**
   * Checks that the store accepts the two rows that a command needs: an operation and an audit record. It deletes them
   * in the same transaction, so nobody else sees them.
   */
  async ping(): Promise<void> {
    const id = `ping_${randomUUID()}`;
    await writeTransaction(this.db, async (db) => {
      const operation = { id, tenant: '', room: '', tool: '', call: '{}', started_at: 0, output_bytes: 0 };
      await db.insertInto('operations').values(operation).execute();
      await db.deleteFrom('operations').where('id', '=', id).execute();
      // An explicit id leaves no gap in the audit log's sequence of ids.
      const record = { id: -randomInt(1, 2 ** 31), at: 0, status: 'succeeded', detail: '{}' };
      await db.insertInto('audit').values(record).execute();
      await db.deleteFrom('audit').where('id', '=', record.id).execute();
    });
  }

  async close(): Promise<void> {
    await Promise.all([this.db.destroy(), this.leaseDb?.destroy()]);
  }

  #requireSetting(name: string): string {
    const value = this.settings.get(name);
    if (value === undefined) throw new Error(`its settings table has no "${name}" row`);
    return value;
  }
}

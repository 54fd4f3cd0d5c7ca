import { createHmac, randomInt, randomUUID } from 'node:crypto';
import { messageOf, WarroomError } from '../errors.ts';
import { AdditionRecords } from './addition-records.ts';
import { addAuditRecords, type AuditRecord, AuditRecords } from './audit-records.ts';
import { CallCounts } from './call-counts.ts';
import { ChannelRecords } from './channel-records.ts';
import { ClaimRecords } from './claim-records.ts';
import { connect, withDatabase } from './connect.ts';
import { type Database, write } from './database.ts';
import { DeliveryRecords } from './delivery-records.ts';
import { MemoryRecords } from './memory-records.ts';
import { bringUpToDate, migrationState } from './migrations/index.ts';
import { assertNotMoved } from './move-marker.ts';
import { type Ending, endOperations, OperationRecords } from './operation-records.ts';
import { describePostgres, isPostgresUrl } from './place.ts';
import type { PoolSettings } from './postgres.ts';
import { ReplicaRecords } from './replica-records.ts';
import { RevocationRecords } from './revocation-records.ts';
import { RoomRecords } from './room-records.ts';
import { SecretRecords } from './secret-records.ts';
import { SpaceRecords } from './space-records.ts';
import { SwitchRecords } from './switch-records.ts';
import { UsageRecords } from './usage-records.ts';

const FOR_MIGRATING: PoolSettings = { connections: 1 };
const FOR_CALLS: PoolSettings = { connections: 10, statementMs: 15_000 };
/** A replica renews its lease on a dedicated connection, so that it does not lose the lease when it is busy. */
const FOR_THE_LEASE: PoolSettings = { connections: 1, statementMs: 3000 };

/** The stores through which a gateway's replicas coordinate. */
export interface SharedRecords {
  replicas: ReplicaRecords;
  claims: ClaimRecords;
  calls: CallCounts;
}

/** Connects to the gateway's SQLite or PostgreSQL database, and provides one store for each kind of data. */
export class Store {
  readonly rooms: RoomRecords;
  readonly operations: OperationRecords;
  readonly audit: AuditRecords;
  readonly secrets: SecretRecords;
  readonly switches: SwitchRecords;
  readonly channels: ChannelRecords;
  readonly memories: MemoryRecords;
  readonly additions: AdditionRecords;
  readonly deliveries: DeliveryRecords;
  readonly revocations: RevocationRecords;
  readonly spaces: SpaceRecords;
  readonly usage: UsageRecords;
  /** It is `undefined` on SQLite, because only PostgreSQL supports replicas. */
  readonly shared: SharedRecords | undefined;
  /** A random id that distinguishes this store's containers and workspaces from other gateways' on the same engine. */
  readonly instance: string;

  private constructor(
    private readonly db: Database,
    private readonly leaseDb: Database | undefined,
    private readonly settings: Map<string, string>,
  ) {
    this.rooms = new RoomRecords(db);
    this.operations = new OperationRecords(db);
    this.audit = new AuditRecords(db);
    this.secrets = new SecretRecords(db);
    this.switches = new SwitchRecords(db);
    this.channels = new ChannelRecords(db);
    this.memories = new MemoryRecords(db);
    this.additions = new AdditionRecords(db);
    this.deliveries = new DeliveryRecords(db);
    this.revocations = new RevocationRecords(db);
    this.spaces = new SpaceRecords(db);
    this.usage = new UsageRecords(db);
    this.shared = leaseDb && {
      replicas: new ReplicaRecords(leaseDb),
      claims: new ClaimRecords(db),
      calls: new CallCounts(db),
    };
    this.instance = this.#setting('instance');
  }

  /**
   * Opens and migrates the store at `location`, which is the path of a SQLite file or a PostgreSQL URL. A caller that
   * only reads can turn `migrate` off. Throws a `store_unavailable` error if the store cannot be opened.
   */
  static async open(place: string, { migrate = true } = {}): Promise<Store> {
    const remote = isPostgresUrl(place);
    let db: Database | undefined;
    try {
      if (migrate && remote) {
        const migrating = connect(place, FOR_MIGRATING);
        await bringUpToDate(migrating).finally(() => migrating.destroy());
      }
      db = connect(place, FOR_CALLS);
      if (!remote) await assertNotMoved(db);
      // Migrate SQLite on the main connection, because opening the file twice in one process would release its locks.
      if (migrate && !remote) await bringUpToDate(db);
      const rows = await db.selectFrom('settings').selectAll().execute();
      const settings = new Map(rows.map(({ name, value }) => [name, value]));
      return new Store(db, remote ? connect(place, FOR_THE_LEASE) : undefined, settings);
    } catch (cause) {
      await db?.destroy();
      const message = `Cannot open the store ${remote ? describePostgres(place) : place}: ${messageOf(cause)}.`;
      throw new WarroomError('store_unavailable', message, { cause });
    }
  }

  /** Returns a phrase that describes the store's migration state, without changing it. Throws if it is unusable. */
  static async examine(place: string): Promise<string> {
    return withDatabase(place, (db) => assertNotMoved(db).then(() => migrationState(db)), FOR_CALLS);
  }

  /** Derives a key from the store's secret. All gateways on this store get the same key, and nobody else can get it. */
  keyFor(purpose: string): Buffer {
    return createHmac('sha256', this.#setting('secret')).update(purpose).digest();
  }

  /**
   * Stores operations' completions and audit records in one transaction. If an operation had already ended, its
   * completion and its audit record are skipped, so that each is stored only once.
   */
  record(endings: Ending[], records: AuditRecord[]): Promise<void> {
    return write(this.db, async (transaction) => {
      const repeated = await endOperations(transaction, endings);
      await addAuditRecords(
        transaction,
        records.filter(({ operationId = '' }) => !repeated.has(operationId)),
      );
    });
  }

  /**
   * Checks that the store accepts the two rows that a command needs: an operation and an audit record. It deletes them
   * in the same transaction, so nobody else sees them.
   */
  async ping(): Promise<void> {
    const id = `ping_${randomUUID()}`;
    await write(this.db, async (db) => {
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

  #setting(name: string): string {
    const value = this.settings.get(name);
    if (value === undefined) throw new Error(`its settings table has no "${name}" row`);
    return value;
  }
}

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
/** A lease is renewed on a connection of its own, so that a busy gateway does not lose it. */
const FOR_THE_LEASE: PoolSettings = { connections: 1, statementMs: 3000 };

/** What the replicas of one gateway have in common. */
export interface SharedRecords {
  replicas: ReplicaRecords;
  claims: ClaimRecords;
  calls: CallCounts;
}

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
  /** Only PostgreSQL serves several gateways. */
  readonly shared: SharedRecords | undefined;
  /** Tells this store's containers and workspaces from those of other gateways on the same engine. */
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

  /** `place` is a SQLite file or a PostgreSQL URL. With `migrate` off, the store is only read. */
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
      // Opening a SQLite file a second time in one process would drop the first's locks.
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

  /** Says how a store stands, and changes nothing. Throws where a gateway could not use it. */
  static async examine(place: string): Promise<string> {
    return withDatabase(place, (db) => assertNotMoved(db).then(() => migrationState(db)), FOR_CALLS);
  }

  /** A key that every gateway on this store comes to, and nobody without the store. */
  keyFor(purpose: string): Buffer {
    return createHmac('sha256', this.#setting('secret')).update(purpose).digest();
  }

  /** An operation's end and its audit record are stored together or not at all, and only once. */
  record(endings: Ending[], records: AuditRecord[]): Promise<void> {
    return write(this.db, async (transaction) => {
      const repeated = await endOperations(transaction, endings);
      await addAuditRecords(
        transaction,
        records.filter(({ operationId = '' }) => !repeated.has(operationId)),
      );
    });
  }

  /** Resolves if the store takes the two rows that a command needs. They are deleted before anyone can see them. */
  async ping(): Promise<void> {
    const id = `ping_${randomUUID()}`;
    await write(this.db, async (db) => {
      const operation = { id, tenant: '', room: '', tool: '', call: '{}', started_at: 0, output_bytes: 0 };
      await db.insertInto('operations').values(operation).execute();
      await db.deleteFrom('operations').where('id', '=', id).execute();
      // With an id of its own, it leaves no gap in those of the audit log.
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
    if (value === undefined) throw new Error(`it has no ${name}`);
    return value;
  }
}

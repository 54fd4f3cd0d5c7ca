import { Refusal } from '../errors.ts';
import { asColumn, countOf } from './bounds.ts';
import { type Database, takeTurns, write, writeOne } from './database.ts';

/** For each kind, the maximum number of definitions per tenant and per scope. */
const LIMITS = { role: [100, 100], preset: [5000, 50], prompt: [10_000, 10_000] } as const;

/** Identifies one collection of definitions, such as a tenant's roles or a room's presets. */
export interface Shelf<Value = unknown> {
  tenant: string;
  kind: keyof typeof LIMITS;
  /** The room's name for presets, and an empty string for the other kinds. */
  scope: string;
  /** Never set. It only carries the type of the collection's values. */
  value?: Value;
}

const keyOf = ({ tenant, kind, scope }: Shelf) => ({ tenant, kind, scope });

/** Stores what agents define at run time, in the table `additions`: roles, presets and each user's own prompt. */
export class AdditionRecords {
  constructor(private readonly db: Database) {}

  /** Returns the scope's definitions, ordered by name. If `names` is given, it returns only those. */
  async all<Value>(shelf: Shelf<Value>, names?: string[]): Promise<Value[]> {
    const query = this.db
      .selectFrom('additions')
      .select('value')
      .where((row) => row.and(keyOf(shelf)))
      .orderBy('name');
    const rows = await (names ? query.where('name', 'in', names.map(asColumn)) : query).execute();
    // The cast is safe, because `add` stored a value of this type under this kind.
    return rows.map(({ value }) => JSON.parse(value) as Value);
  }

  /** Stores a definition. Throws a `Refusal` if a limit is reached, or if the name is taken and `replace` is false. */
  add<Value>(shelf: Shelf<Value>, name: string, value: Value, replace = false): Promise<void> {
    const { tenant, kind, scope } = shelf;
    return write(this.db, async (db) => {
      await takeTurns(db, `additions ${tenant}`);
      if ((await remove(db, shelf, name)) && !replace)
        throw new Refusal('edit_conflict', `There is already a ${kind} "${name}". Choose another name.`);
      const own = db.selectFrom('additions').where((row) => row.and({ tenant, kind }));
      const [inAll, inScope] = LIMITS[kind];
      if ((await countOf(own)) >= inAll)
        throw new Refusal('quota_exceeded', `A tenant can have at most ${inAll} ${kind}s. Delete one.`);
      if ((await countOf(own.where('scope', '=', scope))) >= inScope)
        throw new Refusal('quota_exceeded', `A room can have at most ${inScope} ${kind}s. Delete one.`);
      await db
        .insertInto('additions')
        .values({ tenant, kind, scope, name: asColumn(name), value: JSON.stringify(value), at: Date.now() })
        .execute();
    });
  }

  /** Returns false if there was no such definition. */
  remove(shelf: Shelf, name: string): Promise<boolean> {
    return writeOne(this.db, (db) => remove(db, shelf, name));
  }
}

async function remove(db: Database, shelf: Shelf, name: string): Promise<boolean> {
  const query = db.deleteFrom('additions').where((row) => row.and({ ...keyOf(shelf), name: asColumn(name) }));
  return (await query.executeTakeFirst()).numDeletedRows > 0;
}

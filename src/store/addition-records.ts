import { Refusal } from '../errors.ts';
import { asColumn, countOf } from './bounds.ts';
import { type Database, takeTurns, write, writeOne } from './database.ts';

/** How many a tenant may have, and how many of one scope. */
const LIMITS = { role: [100, 100], preset: [5000, 50], prompt: [10_000, 10_000] } as const;

/** `scope` is the room of a preset, and otherwise empty. */
export interface Shelf<Value = unknown> {
  tenant: string;
  kind: keyof typeof LIMITS;
  scope: string;
  /** Only for its type: what is kept there. */
  value?: Value;
}

const keyOf = ({ tenant, kind, scope }: Shelf) => ({ tenant, kind, scope });

/** What agents add at run time: roles, presets, and each user's own prompt. */
export class AdditionRecords {
  constructor(private readonly db: Database) {}

  async all<Value>(shelf: Shelf<Value>, names?: string[]): Promise<Value[]> {
    const query = this.db
      .selectFrom('additions')
      .select('value')
      .where((row) => row.and(keyOf(shelf)))
      .orderBy('name');
    const rows = await (names ? query.where('name', 'in', names.map(asColumn)) : query).execute();
    // The cast is safe: `add` wrote it under this kind.
    return rows.map(({ value }) => JSON.parse(value) as Value);
  }

  /** Refuses a name that is taken, unless it is to `replace` that. */
  add<Value>(shelf: Shelf<Value>, name: string, value: Value, replace = false): Promise<void> {
    const { tenant, kind, scope } = shelf;
    return write(this.db, async (db) => {
      await takeTurns(db, `additions ${tenant}`);
      if ((await remove(db, shelf, name)) && !replace)
        throw new Refusal('edit_conflict', `There is a ${kind} "${name}" already. Choose another name.`);
      const own = db.selectFrom('additions').where((row) => row.and({ tenant, kind }));
      const [inAll, inScope] = LIMITS[kind];
      if ((await countOf(own)) >= inAll)
        throw new Refusal('quota_exceeded', `A tenant has ${inAll} ${kind}s at most. Delete one.`);
      if ((await countOf(own.where('scope', '=', scope))) >= inScope)
        throw new Refusal('quota_exceeded', `A room has ${inScope} ${kind}s at most. Delete one.`);
      await db
        .insertInto('additions')
        .values({ tenant, kind, scope, name: asColumn(name), value: JSON.stringify(value), at: Date.now() })
        .execute();
    });
  }

  remove(shelf: Shelf, name: string): Promise<boolean> {
    return writeOne(this.db, (db) => remove(db, shelf, name));
  }
}

async function remove(db: Database, shelf: Shelf, name: string): Promise<boolean> {
  const query = db.deleteFrom('additions').where((row) => row.and({ ...keyOf(shelf), name: asColumn(name) }));
  return (await query.executeTakeFirst()).numDeletedRows > 0;
}

import { Refusal } from '../../errors.ts';
import { sanitizeText, countRows } from '../query-helpers.ts';
import { type Database, takeAdvisoryLock, writeTransaction, writeStatement } from '../database.ts';

/** For each kind, the maximum number of definitions per tenant and per scope. */
const LIMITS = { role: [100, 100], preset: [5000, 50], prompt: [10_000, 10_000] } as const;

/** Identifies one collection of definitions, such as a tenant's roles or a room's presets. */
export interface DefinitionScope<Value = unknown> {
  tenant: string;
  kind: keyof typeof LIMITS;
  /** The room's name for presets, and an empty string for the other kinds. */
  scope: string;
  /** Never set. It only carries the type of the collection's values. */
  value?: Value;
}

const toKeyColumns = ({ tenant, kind, scope }: DefinitionScope) => ({ tenant, kind, scope });

/** Stores what agents define at run time, in the table `additions`: roles, presets and each user's own prompt. */
export class DefinitionStore {
  constructor(private readonly db: Database) {}

  /** Returns the scope's definitions, ordered by name. If `names` is given, it returns only those. */
  async list<Value>(definitionScope: DefinitionScope<Value>, names?: string[]): Promise<Value[]> {
    const query = this.db
      .selectFrom('additions')
      .select('value')
      .where((row) => row.and(toKeyColumns(definitionScope)))
      .orderBy('name');
    const rows = await (names ? query.where('name', 'in', names.map(sanitizeText)) : query).execute();
    // The cast is safe, because `add` stored a value of this type under this kind.
    return rows.map(({ value }) => JSON.parse(value) as Value);
  }

  /** Stores a definition. Throws a `Refusal` if a limit is reached, or if the name is taken and `replace` is false. */
  add<Value>(
    definitionScope: DefinitionScope<Value>,
    name: string,
    value: Value,
    replace = false,
  ): Promise<void> {
    const { tenant, kind, scope } = definitionScope;
    return writeTransaction(this.db, async (db) => {
      await takeAdvisoryLock(db, `additions ${tenant}`);
      if ((await deleteDefinition(db, definitionScope, name)) && !replace)
        throw new Refusal('edit_conflict', `There is already a ${kind} "${name}". Choose another name.`);
      const tenantRows = db.selectFrom('additions').where((row) => row.and({ tenant, kind }));
      const [maxPerTenant, maxPerScope] = LIMITS[kind];
      if ((await countRows(tenantRows)) >= maxPerTenant)
        throw new Refusal(
          'quota_exceeded',
          `A tenant can have at most ${maxPerTenant} ${kind}s. Delete one.`,
        );
      if ((await countRows(tenantRows.where('scope', '=', scope))) >= maxPerScope)
        throw new Refusal('quota_exceeded', `A room can have at most ${maxPerScope} ${kind}s. Delete one.`);
      await db
        .insertInto('additions')
        .values({
          tenant,
          kind,
          scope,
          name: sanitizeText(name),
          value: JSON.stringify(value),
          at: Date.now(),
        })
        .execute();
    });
  }

  /** Returns false if there was no such definition. */
  remove(definitionScope: DefinitionScope, name: string): Promise<boolean> {
    return writeStatement(this.db, (db) => deleteDefinition(db, definitionScope, name));
  }
}

async function deleteDefinition(
  db: Database,
  definitionScope: DefinitionScope,
  name: string,
): Promise<boolean> {
  const query = db
    .deleteFrom('additions')
    .where((row) => row.and({ ...toKeyColumns(definitionScope), name: sanitizeText(name) }));
  return (await query.executeTakeFirst()).numDeletedRows > 0;
}

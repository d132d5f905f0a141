/** SQL that is true only while a table is as it was read. A statement checks those that it relies on. */
import { firstUserOid, oidsLiteral, quote, quoteText, system } from "../connection/names.ts"
import { type Footprint, keepsSnapshotSql } from "../sharing/footprint.ts"
import {
  columnsVersionSql,
  defaultsVersionSql,
  fieldsVersionSql,
  readsArrayNullsSql,
  relationVersionSql
} from "./introspection.ts"
import type { Column, Relation } from "./relation.ts"

export interface Conditions {
  /** A comment that differs for each definition, so that no prepared statement outlives the types that it was made for. */
  readonly tag: string
  /** It is the same table, and these columns have the same types. */
  readonly types: ReadonlyArray<string>
  /** Writing to it runs the same code. */
  readonly behaviour: ReadonlyArray<string>
  readonly defaults: ReadonlyArray<string>
  /** The session reads NULL in an array as a null. */
  readonly nulls: ReadonlyArray<string>
  readonly columns: ReadonlyArray<string>
}

export const conditionsOf = (relation: Relation, used: Iterable<Column>, footprint: Footprint): Conditions => {
  const { hasComposites, oid, rowType, session, sql, typeOids, versions } = relation
  const table = system`${oid}::oid`
  const is = (version: string, value: string) => system`${version} = '${value}'::numeric`
  // Arrays of two different types cannot be compared, so after a change of type this fails to parse. The planner folds
  // it away. A type that is not built in may be replaced under the same name, so it is checked by its OID.
  const [comparisons, checks] = [["true"], [system`${quoteText(sql)}::regclass::oid = ${table}`]]
  for (const { name, typeOid, typeSql } of used) {
    const column = `(NULL::${rowType}).${quote(name)}`
    if (typeOid < firstUserOid) comparisons.push(system`ARRAY[${column}] = ARRAY[NULL::${typeSql}]`)
    else checks.push(system`pg_typeof(${column})::oid = ${typeOid}::oid`)
  }
  if (hasComposites) checks.push(is(fieldsVersionSql(oidsLiteral(typeOids)), versions.fields))
  const seesMigrations = session.keepsSnapshot ? [] : [`NOT ${keepsSnapshotSql}`]
  // This too fails to parse, once there is a new column, whose type may bring code with it.
  const sameWidth = `(true OR ROW(${relation.columns.map(() => "NULL").join()})::${rowType} IS NULL)`
  // A grant makes a table fast again.
  const rights = session.maySendArrays
    ? []
    : [system`${relationVersionSql(table, oidsLiteral(typeOids))} = ${quoteText(versions.whole)}`]
  return {
    tag: `/* pg-batcher ${oid} ${versions.columns} */`,
    types: [...checks, `(${comparisons.join(" OR ")})`],
    behaviour: [sameWidth, ...seesMigrations, ...footprint.conditions, ...rights],
    defaults: [...seesMigrations, is(defaultsVersionSql(table), versions.defaults)],
    nulls: [readsArrayNullsSql],
    columns: [is(columnsVersionSql(table), versions.columns)]
  }
}

/** SQL that is true only while a table is as it was read. A statement checks those that it relies on. */
import { firstUserOid, oidsLiteral, quote, quoteText, system } from "../connection/names.ts"
import { columnsSumSql, type Condition, equals } from "../sharing/checksum.ts"
import { type Footprint, keepsSnapshotSql, mayCommitEachStatement, sameTypeSql } from "../sharing/footprint.ts"
import { defaultsVersionSql, fieldsVersionSql, readsArrayNullsSql, relationVersionSql } from "./introspection.ts"
import { indexesVersionSql } from "./keyTexts.ts"
import type { Column, Relation } from "./relation.ts"

export interface Conditions {
  /** A comment that differs for each definition, so that no prepared statement outlives the types that it was made for. */
  readonly tag: string
  /** It is the same table, these columns have the same types, and any index whose SQL is used is the same. */
  readonly types: ReadonlyArray<Condition>
  /** For a statement with no place for a guard: it fails to parse once a column has lost its built-in type. */
  readonly parses: string
  /** The same and more, for a guard that comes after the statement. It takes a subquery, which tables can share. */
  readonly typesAfterwards: ReadonlyArray<Condition>
  /** What `behaviour` needs beside `types`. */
  readonly width: ReadonlyArray<Condition>
  /** Writing to it runs the same code. */
  readonly behaviour: ReadonlyArray<Condition>
  /** No rule rewrites an INSERT into it, and so none can keep that statement's guard from running. */
  readonly noRule: ReadonlyArray<Condition>
  readonly defaults: ReadonlyArray<Condition>
  /** The session reads NULL in an array as a null. */
  readonly nulls: ReadonlyArray<Condition>
  readonly columns: ReadonlyArray<Condition>
}

/** Always true. Citus would open a connection for each shard in every flush, which takes twenty times as long. */
const oneConnection = system`set_config('citus.max_adaptive_executor_pool_size', '1', true) IS NOT NULL`

export const conditionsOf = (
  relation: Relation,
  used: Iterable<Column>,
  footprint: Footprint,
  usesIndexTexts: boolean
): Conditions => {
  const { expressions, hasComposites, oid, rowType, session, sql, typeOids, versions } = relation
  const table = system`${oid}::oid`
  const named = system`${quoteText(sql)}::regclass::oid`
  const sameTable = system`${named} = '${oid}'`
  const sameColumns = { sumOf: columnsSumSql, tables: [oid], value: BigInt(versions.columns) }
  const sameFields = hasComposites ? [equals(fieldsVersionSql(oidsLiteral(typeOids)), versions.fields)] : []
  const sameIndexes = expressions && usesIndexTexts
    ? [equals(indexesVersionSql(table), expressions.indexesVersion)]
    : []
  const columns = [...used]
  const typesNow = columns.map(({ name }) => system`pg_typeof((NULL::${rowType}).${quote(name)})`)
  const sameTypes = system`ARRAY[${typesNow.join()}]::oid[] = '{${columns.map(({ typeOid }) => typeOid).join()}}'`
  const comparisons = columns.filter(({ typeOid }) => typeOid < firstUserOid)
    .map(({ name, typeSql }) => sameTypeSql(rowType, name, typeSql))
  const seesMigrations = session.keepsSnapshot ? [] : [`NOT ${keepsSnapshotSql}`]
  // A new column's type may bring code with it. This asks the server's cache, which is far quicker than a subquery.
  const sameWidth = system`pg_describe_object(1259, '${oid}', ${relation.width + 1}) IS NULL`
  // A grant makes a table fast again.
  const rights = session.maySendArrays
    ? []
    : [system`${relationVersionSql(table, oidsLiteral(typeOids))} = ${quoteText(versions.whole)}`]
  return {
    tag: `/* effect-pg-batcher ${oid} ${versions.columns} */`,
    types: [sameTable, sameTypes, ...sameFields, ...sameIndexes],
    parses: `(${["true", ...comparisons].join(" OR ")})`,
    typesAfterwards: [sameTable, sameColumns, ...sameFields, ...sameIndexes],
    width: [sameWidth],
    behaviour: [
      ...seesMigrations,
      ...footprint.conditions,
      ...rights,
      ...mayCommitEachStatement(footprint) && footprint.mayBeTakenOver ? [oneConnection] : []
    ],
    noRule: [
      sameTable,
      ...seesMigrations,
      system`NOT EXISTS (SELECT FROM pg_rewrite WHERE ev_class = ${named} AND ev_type = '3' AND ev_enabled <> 'D')`
    ],
    defaults: [...seesMigrations, equals(defaultsVersionSql(table), versions.defaults)],
    nulls: [readsArrayNullsSql],
    columns: [sameColumns]
  }
}

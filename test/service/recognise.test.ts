/** The recogniser against PostgreSQL's own parser: whatever it accepts, it must read as the server does. */
import { beforeAll, expect, it } from "@effect/vitest"
import { loadModule, parseSync } from "libpg-query"
import { recognise } from "../../src/internal/row/recognise.ts"
import { range } from "../support/calls.ts"
import { seeded, seeds } from "../support/random.ts"

beforeAll(() => loadModule())

const statementFrom = ({ chance, int, pick }) => {
  const maybe = (odds, make) => chance(odds) ? make() : ""
  const list = (length, make) => range(length).map(make).join(", ")
  const name = () => pick(["id", "n", "ID", `"id"`, `"N"`, `"where"`, `"a""b"`, "set", "key", "conflict", "value"])
  const column = () => pick([name, name, () => `t.${name()}`, () => `s.t.${pick(["id", "from", "end"])}`])()
  const constant = () =>
    pick(["1", "-2", "1.5", "1.", "NULL", "'a'", "'it''s'", "'a, b) where'", "E'\\''", "$q$ or $1 $q$", "true", "user"])
  const atom = () => pick([() => `$${1 + int(3)}`, () => `$${1 + int(3)}`, constant, column])()
  const value = (depth = 0) =>
    depth > 2 || chance(0.55) ? atom() : pick([
      () => `(${value(depth + 1)})`,
      () => `${value(depth + 1)} ${pick(["+", "||", "IS DISTINCT FROM", ">=", "=", "<>"])} ${value(depth + 1)}`,
      () => `${atom()}::${pick(["int", "text", "int[]"])}`,
      () => `CAST(${atom()} AS int)`,
      () => `coalesce(${list(2, () => value(depth + 1))})`,
      () => `ARRAY[${list(2, atom)}]`,
      () => `CASE WHEN ${condition(depth + 1)} THEN ${atom()} END`,
      () => pick(["(SELECT 1)", "(TABLE u)", "(VALUES (1))", "extract(year FROM n)"])
    ])()
  const condition = (depth = 0) =>
    pick([
      ...Array(3).fill(() => `${column()} = ${value(depth + 1)}`),
      () => `${atom()} = ${column()}`,
      () => `${column()} ${pick(["IN", "NOT IN"])} (${list(1 + int(2), atom)})`,
      () => `${column()} ${pick(["<=", "!=", "= ANY"])} (${atom()})`,
      () => `${column()} = ${atom()} IS ${pick(["NULL", "NOT TRUE"])}`,
      ...depth > 2 ? [] : [
        ...Array(4).fill(() => `${condition(depth + 1)} AND ${condition(depth + 1)}`),
        () => `${condition(depth + 1)} OR ${condition(depth + 1)}`,
        () => `(${condition(depth + 1)})`,
        () => `NOT ${condition(depth + 1)}`,
        () => `${column()} BETWEEN ${atom()} AND (${condition(depth + 1)})`
      ]
    ])()
  const given = () => chance(0.15) ? "DEFAULT" : value()
  const sets = () =>
    `SET ${list(1 + int(2), () => `${chance(0.93) ? name() : pick(["n[1]", "n.x", "(id, n)"])} = ${given()}`)}`
  const where = (odds) => maybe(odds, () => ` WHERE ${chance(0.98) ? condition() : "CURRENT OF c"}`)
  const table = pick(["t", "s.t", `"S"."T"`, "T AS x"])
  const target = `${maybe(0.1, () => "ONLY ")}${table}${maybe(0.1, () => " y")}`
  const width = 1 + int(3)
  const body = pick([
    () =>
      `INSERT INTO ${table}${maybe(0.8, () => ` (${list(width, name)})`)} VALUES `
      + list(1 + int(2), () => `(${list(width, given)})`) + maybe(0.05, () => pick([" LIMIT 1", " UNION VALUES (1)"]))
      + maybe(
        0.5,
        () =>
          ` ON CONFLICT ${pick(["", `(${name()})`, "(id, n) WHERE n > 0", "(lower(n))", "ON CONSTRAINT c"])} DO `
          + (chance(0.4) ? "NOTHING" : `UPDATE ${sets()}${where(0.5)}`)
      ),
    () => `UPDATE ${target} ${sets()}${maybe(0.05, () => " FROM u")}${where(0.95)}`,
    () => `DELETE FROM ${target}${maybe(0.05, () => " USING u")}${where(0.95)}`
  ])()
  const whole = maybe(0.03, () => "WITH w AS (DELETE FROM u) ") + body
    + maybe(0.4, () => ` RETURNING ${list(1 + int(2), () => pick(["*", column(), `${value(2)} AS r`]))}`)
    + maybe(0.2, () => pick([";", " -- $9", "; DELETE FROM u"]))
  return whole.replace(/ (?=[A-Z(])/g, () => pick([...Array(20).fill(" "), "\n", " /* where /* ) */ $7 */ "]))
}

const withoutPlaces = (tree) =>
  JSON.parse(JSON.stringify(tree ?? null, (key, value) => /location|list_(start|end)/.test(key) ? undefined : value))

const statementsIn = (text) => parseSync(text).stmts.map(({ stmt }) => stmt)

/** The tree of an expression that the recogniser has cut out. */
const treeOf = (expression) => {
  if (expression === undefined) return undefined
  const sql = expression.parts.map((part) => typeof part === "string" ? part : `$${part}`).join("")
  return statementsIn(`UPDATE t SET c = ${sql}`)[0].UpdateStmt.targetList[0].ResTarget.val
}

const conjunctsOf = (node) => node?.BoolExpr?.boolop === "AND_EXPR" ? node.BoolExpr.args.flatMap(conjunctsOf) : [node]

/** Each column that the condition equates with something, and that thing. */
const equalitiesOf = (condition) =>
  conjunctsOf(condition).flatMap((node) => {
    const { kind, lexpr, name, rexpr } = node?.A_Expr ?? {}
    if (name?.[0].String.sval !== "=") return []
    const pairs = kind === "AEXPR_OP"
      ? [[lexpr, rexpr], [rexpr, lexpr]]
      : kind === "AEXPR_IN" && rexpr.List.items.length === 1
      ? [[lexpr, rexpr.List.items[0]]]
      : []
    return pairs.map(([side, other]) => [side.ColumnRef?.fields.at(-1).String?.sval, other])
  })

const wholeOf = ({ A_Const: constant, ParamRef: parameter, TypeCast: cast }) =>
  cast
    ? wholeOf(cast.arg)
    : parameter
    ? { parameter: parameter.number }
    : { constant: constant.isnull ? null : constant.sval ? constant.sval.sval : String(constant.ival.ival ?? 0) }

const expectSameReading = (write, statements) => {
  const [[kind, node]] = Object.entries(statements[0])
  const { cols, onConflictClause: conflict, relation, returningClause, selectStmt } = node
  const { limitOption: _limit, op: _op, valuesLists = [], ...otherClauses } = selectStmt?.SelectStmt ?? {}
  const change = conflict ?? node
  const json = JSON.stringify(node)
  const uses = []
  for (const [, n] of json.matchAll(/"ParamRef":\{"number":(\d+)/g)) uses[n - 1] = (uses[n - 1] ?? 0) + 1
  expect(withoutPlaces({
    count: 1,
    kind: `${write.event}stmt`,
    others: [false, {}],
    table: write.table,
    columns: write.columns,
    tuples: write.tuples.map((tuple) => tuple.map(treeOf)),
    conflict: write.onConflict && [write.onConflict.updates, write.onConflict.columns, write.onConflict.isPartial],
    assignments: write.assignments.map(({ column, value }) => ({ name: column, val: treeOf(value) })),
    condition: treeOf(write.condition),
    results: write.returning?.length,
    uses: write.uses
  })).toEqual(withoutPlaces({
    count: statements.length,
    kind: kind.toLowerCase(),
    others: [/"(SubLink|withClause|fromClause|usingClause|CurrentOfExpr)"/.test(json), otherClauses],
    table: { schema: relation.schemaname, name: relation.relname },
    columns: cols?.map(({ ResTarget }) => ResTarget.name),
    tuples: valuesLists.map(({ List }) => List.items),
    conflict: conflict && [
      conflict.action === "ONCONFLICT_UPDATE",
      conflict.infer?.indexElems?.map(({ IndexElem }) => IndexElem.name),
      conflict.infer?.whereClause !== undefined
    ],
    assignments: change.targetList?.map(({ ResTarget }) => ResTarget) ?? [],
    condition: change.whereClause,
    results: returningClause?.exprs.length,
    uses: Array.from(uses, (count) => count ?? 0)
  }))
  for (const { column, value } of write.equalities) {
    expect(withoutPlaces(equalitiesOf(node.whereClause))).toContainEqual(withoutPlaces([column, treeOf(value)]))
  }
  for (const value of [...write.tuples.flat(), ...[...write.assignments, ...write.equalities].map((p) => p.value)]) {
    expect(value.isDefault).toBe("SetToDefault" in treeOf(value))
    if (value.whole !== undefined) expect(value.whole).toMatchObject(wholeOf(treeOf(value)))
  }
}

it("the recogniser reads statements as PostgreSQL's parser does", () => {
  const seen = { accepted: 0, declined: 0, withKeys: 0 }
  for (const seed of seeds(3000)) {
    const text = statementFrom(seeded(seed))
    const write = recognise(text)
    let statements
    try {
      statements = statementsIn(text)
    } catch {
      // The server judges a text before its calls are merged.
      continue
    }
    seen[write === undefined ? "declined" : "accepted"]++
    if (write?.equalities.length > 0) seen.withKeys++
    try {
      if (write !== undefined) expectSameReading(write, statements)
    } catch (error) {
      error.message = `PROPERTY_SEED=${seed}: ${text}\n${error.message}`
      throw error
    }
  }
  if (process.env.PROPERTY_SEED === undefined) expect(Math.min(...Object.values(seen))).toBeGreaterThan(100)
})

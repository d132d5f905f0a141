/** Features whose code would get a neighbour's rights, or notice that it shares a transaction. */
import { currentOrg } from "./features.ts"
import { triggerFunction } from "./triggers.ts"

const attach = (table, when, name, body) => {
  table.seesStatements = true
  table.afterTriggerSees ||= when.includes("AFTER")
  return [
    triggerFunction(name, body),
    `CREATE TRIGGER ${name} ${when} ON ${table.name} FOR EACH ROW EXECUTE FUNCTION ${name}()`
  ]
}

/** The trigger's expression is set up once in a transaction, and only then checked against the role. */
const guardedFunction = ({ next, role }, table) => {
  if (role === undefined) return undefined
  const name = `guarded${next()}`
  return [
    `CREATE FUNCTION ${name}_ok() RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN true; END'`,
    `REVOKE ALL ON FUNCTION ${name}_ok FROM PUBLIC`,
    ...attach(table, "BEFORE INSERT", name, `IF NEW.n > 3 THEN ASSERT ${name}_ok(); END IF`)
  ]
}

/** The SQL function's plan holds the policy, or lacks it, and names the table of one search path. */
const hiddenRows = ({ next, pick }, table) => {
  const name = `hidden${next()}`
  return [
    `CREATE TABLE ${name}_orgs AS SELECT unnest('{red,blue,blue}'::text[]) AS org, current_schema::text AS place`,
    `ALTER TABLE ${name}_orgs ENABLE ROW LEVEL SECURITY`,
    `CREATE POLICY own ON ${name}_orgs USING (org = ${currentOrg})`,
    `CREATE FUNCTION ${name}_count() RETURNS int ${pick(["STABLE", "VOLATILE"])} LANGUAGE sql
       AS 'SELECT count(*)::int + 4 * count(*) FILTER (WHERE place LIKE ''%twin'') FROM ${name}_orgs'`,
    ...attach(table, "BEFORE INSERT", name, `IF (NEW.n + ${name}_count()) % 3 = 0 THEN RAISE 'not yours'; END IF`)
  ]
}

export const rightsReaders = [guardedFunction, hiddenRows, hiddenRows]

/** Keeps one row for each transaction. Columns that end in `_at` are not compared, so the rest must show a loss. */
const oncePerTransaction = ({ next, pick }, table) => {
  const name = `once${next()}`
  const value = pick([
    "pg_current_xact_id()",
    "txid_current()",
    "(SELECT virtualxid || pid FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'virtualxid')",
    "now()",
    "CURRENT_TIMESTAMP",
    "extract(epoch FROM transaction_timestamp())"
  ])
  const type = /^(now|CURRENT)/.test(value) ? "timestamptz" : "text"
  const isDefault = !value.includes("SELECT") && pick([true, false])
  const [column, given] = isDefault ? ["", ""] : ["made_at, ", `${value}, `]
  const insert = `INSERT INTO ${name}_log (${column}org) SELECT ${given}${currentOrg}`
  return [
    `CREATE TABLE ${name}_log (made_at ${type} UNIQUE${
      isDefault ? ` DEFAULT ${value}` : ""
    }, org text, more int DEFAULT 0)`,
    ...attach(
      table,
      `${pick(["BEFORE", "AFTER"])} INSERT`,
      name,
      pick([
        `${insert} ON CONFLICT DO NOTHING`,
        `${insert} ON CONFLICT (made_at) DO UPDATE SET more = 1`,
        `IF NOT EXISTS (SELECT FROM ${name}_log WHERE made_at = (${value})::${type}) THEN ${insert}; END IF`
      ])
    )
  ]
}

const skipsOwnRows = ({ next }, table) => {
  const index = next()
  const body = `INSERT INTO audit SELECT ${index}, 0
    WHERE NOT EXISTS (SELECT FROM audit WHERE source = ${index} AND pg_xact_status(xmin::text::xid8) <> 'committed')`
  return attach(table, "BEFORE INSERT", `own${index}`, body)
}

/**
 * With no target, `ignore` covers this key too. Calls of several rows meet it alone as well. It has no other
 * part, since an update of that could make rows with equal timestamps collide, as the guarantees say.
 */
const clockInKey = ({ next }, table) => {
  if (table.splitBy) return undefined
  const column = `key${next()}_at`
  table.invitesIgnoring = true
  return [`ALTER TABLE ${table.name} ADD ${column} timestamptz DEFAULT now() UNIQUE`]
}

export const transactionReaders = [oncePerTransaction, oncePerTransaction, skipsOwnRows, clockInKey]

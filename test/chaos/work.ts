/**
 * The kinds of work. A call is `{ id, size, bad }`: it writes `size` rows, and if it is `bad` the last is refused.
 *
 * | Member    | Is                                                                                             |
 * | --------- | ---------------------------------------------------------------------------------------------- |
 * | `tables`  | The SQL that sets the kind up                                                                  |
 * | `callers` | How many fibers make such calls on each batcher                                                |
 * | `write`   | Makes the call                                                                                 |
 * | `naive`   | Replaces `write` in the run that must fail the audit                                           |
 * | `stored`  | A query for the `call` and `part` of each write that landed. `skipped` marks a rival's instead |
 * | `result`  | What a call should succeed with, given its stored rows. By default, their number               |
 * | `size`    | The rows of a call, by default from 1 to 3. Calls of a fixed size are never bad                |
 * | `judge`   | Replaces the audit's usual judgement of a call                                                 |
 */
import { Schema } from "effect"
import { Table, Write } from "effect-pg-batcher"
import { range } from "../support/calls.ts"
import { orders } from "./orders.ts"
import { sink } from "./sink.ts"

/** Triggers read `rules`, so a lock on it holds a flush inside PL/pgSQL. */
export const sharedTables = `
  CREATE TABLE rules AS SELECT true AS allowed;
  CREATE FUNCTION obey_rules() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF NOT EXISTS (SELECT FROM rules WHERE allowed = NEW.ok) THEN RAISE check_violation; END IF;
    RETURN NEW;
  END $$`

const fields = { call: Schema.Int, part: Schema.Int, ok: Schema.Boolean }
const rowsOf = ({ bad, id, size }) => range(size).map((part) => ({ call: id, part, ok: !bad || part < size - 1 }))

/** No unique key, so that a row written twice shows. */
const appending = (name, rule, options) => {
  const table = Table.make(name, { row: Schema.Struct(fields), ...options })
  return {
    tables: `CREATE TABLE ${name} (id serial, call int, part int, ok bool); ${rule}`,
    write: (batcher, call) => batcher.insertMany(table, rowsOf(call)),
    stored: `SELECT call, part, id FROM ${name}`
  }
}

/** Four calls add to the same counters, each in a byte of its own, so a counter shows how often each one landed. */
const counting = (name) => ({
  tables: `CREATE TABLE ${name} (slot int, part int, n int, ok bool CHECK (ok), PRIMARY KEY (slot, part))`,
  stored: `SELECT slot * 4 + byte AS call, part
    FROM ${name}, generate_series(0, 3) byte, generate_series(1, (n >> 8 * byte) & 255)`
})
const incrementsOf = (call) =>
  rowsOf(call).map(({ ok, part }) => ({ slot: call.id >> 2, part, n: 1 << 8 * (call.id % 4), ok }))

/** The counters are there already, for an UPDATE to find. */
const updating = (name, condition, write = (batcher, text, rows) => batcher.execute(text, rows)) => ({
  ...counting(name),
  tables: `${counting(name).tables};
    INSERT INTO ${name} SELECT slot, part, 0 FROM generate_series(0, 19999) slot, generate_series(0, 2) part`,
  write: (batcher, call) =>
    write(batcher, `UPDATE ${name} SET n = n + $3, ok = $4 WHERE ${condition}`, incrementsOf(call).map(Object.values))
})

const inStages = (batcher, text, rows) =>
  batcher.atomic(Write.gen(function*() {
    let count = 0
    for (const row of rows) count += yield* Write.execute(text, [row])
    return count
  }))

const Counters = Table.make("counters", {
  row: Schema.Struct({ slot: Schema.Int, part: Schema.Int, n: Schema.Int, ok: Schema.Boolean }),
  onConflict: { target: ["slot", "part"], update: { n: "counters.n + excluded.n" } }
})

const Claims = Table.make("claims", {
  row: Schema.Struct({ slot: Schema.Int, ...fields }),
  onConflict: { target: ["slot", "part"], ignore: true }
})

export const work = {
  insert: { ...appending("inserts", "ALTER TABLE inserts ADD CHECK (ok)"), callers: 4 },

  returning: {
    ...appending("receipts", "ALTER TABLE receipts ADD CHECK (ok)", { returning: Schema.Struct({ id: Schema.Int }) }),
    callers: 2,
    result: (rows) => rows.map(({ id }) => ({ id }))
  },

  // Calls of two rows or more need a parent that is sometimes locked.
  child: {
    ...appending(
      "children",
      `CREATE TABLE owners (part int PRIMARY KEY); INSERT INTO owners VALUES (0), (1), (2);
       ALTER TABLE children ADD CHECK (ok), ADD FOREIGN KEY (part) REFERENCES owners`
    ),
    callers: 4
  },

  trigger: {
    ...appending("vetted", "CREATE TRIGGER obey BEFORE INSERT ON vetted FOR EACH ROW EXECUTE FUNCTION obey_rules()"),
    callers: 1
  },

  deferredTrigger: {
    ...appending(
      "entries",
      "CREATE CONSTRAINT TRIGGER obey AFTER INSERT ON entries INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION obey_rules()"
    ),
    callers: 1
  },

  upsert: {
    ...counting("counters"),
    callers: 2,
    write: (batcher, call) => batcher.insertMany(Counters, incrementsOf(call))
  },

  // Two calls want the same keys. One that ran twice would be told that it had skipped its own rows.
  ignore: {
    tables: "CREATE TABLE claims (slot int, call int, part int, ok bool CHECK (ok), PRIMARY KEY (slot, part))",
    callers: 2,
    write: (batcher, call) => batcher.insertMany(Claims, rowsOf(call).map((row) => ({ slot: call.id >> 1, ...row }))),
    stored: "SELECT call, part, false AS skipped FROM claims UNION ALL SELECT call # 1, part, true FROM claims"
  },

  execute: {
    ...counting("tallies"),
    callers: 1,
    write: (batcher, call) =>
      batcher.execute(
        "INSERT INTO tallies VALUES ($1, $2, $3, $4) ON CONFLICT (slot, part) DO UPDATE SET n = tallies.n + excluded.n",
        incrementsOf(call).map(Object.values)
      )
  },

  increment: { ...updating("balances", "slot = $1 AND part = $2"), callers: 4 },

  stages: { ...updating("stocks", "slot = $1 AND part = $2", inStages), callers: 2 },

  unrecognised: { ...updating("scores", "(slot, part) = ($1, $2)"), callers: 2 },

  orders,

  sink
}

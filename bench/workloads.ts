/** The tables that the benchmark writes to, and their rows. */
import { Schema } from "effect"

export type Row = Record<string, unknown>

export interface Workload {
  readonly table: string
  readonly ddl: ReadonlyArray<string>
  /** Empties the table before each turn. By default, TRUNCATE. */
  readonly empty?: string
  /** Puts rows in the emptied table before each turn. */
  readonly seed?: string
  /** SQL for a number that each written call raises by one. By default, the table's rows. */
  readonly count?: string
  readonly schema: Schema.Codec<Row>
  /** Each column that rows give, with its type, and its default if a row may omit it. */
  readonly columns: ReadonlyArray<readonly [name: string, type: string, fallback?: string]>
  readonly row: (i: number) => Row
  /** The column on which rows are upserted. */
  readonly key?: string
  /** Without this, a call that fails ends the benchmark. */
  readonly hasBadRows?: boolean
}

const userRow = (i: number) => ({ name: `user ${i}`, balance: i % 100_000 / 100, created_date: "2025-03-09" })

const usersWith = (extra: string) => [
  `CREATE TABLE users (id serial PRIMARY KEY, name varchar(255) NOT NULL, balance numeric(10,2) NOT NULL,
     created_date date NOT NULL${extra})`
]

const userFields = { name: Schema.String, balance: Schema.Number, created_date: Schema.String }

export const users: Workload = {
  table: "users",
  ddl: usersWith(""),
  schema: Schema.Struct(userFields),
  columns: [["name", "varchar"], ["balance", "numeric"], ["created_date", "date"]],
  row: userRow
}

/** Whether row `i` is among this share of them, scattered. */
export const isAmong = (share: number, i: number): boolean =>
  (Math.imul(i ^ i >>> 7, 0x9e3779b1) >>> 8) % 1000 < share * 1000

const flawed = (base: Workload, flaw: Row) => (share: number): Workload => ({
  ...base,
  hasBadRows: share > 0,
  row: (i) => isAmong(share, i) ? { ...base.row(i), ...flaw } : base.row(i)
})

const parents = [
  "DROP TABLE IF EXISTS teams",
  "CREATE TABLE teams (id int PRIMARY KEY)",
  "INSERT INTO teams SELECT generate_series(1, 100)"
]

export const members: Workload = {
  ...users,
  ddl: [...parents, ...usersWith(", team int REFERENCES teams")],
  schema: Schema.Struct({ ...userFields, team: Schema.Int }),
  columns: [...users.columns, ["team", "int4"]],
  row: (i) => ({ ...userRow(i), team: 1 + i % 100 })
}

/** For each kind of refusal, the table with that share of its rows bad. */
export const refusals = {
  "duplicates": flawed(
    {
      ...users,
      ddl: usersWith(", UNIQUE (name)"),
      seed: "INSERT INTO users (name, balance, created_date) VALUES ('taken', 0, now())"
    },
    { name: "taken" }
  ),
  "missing parents": flawed(members, { team: 0 }),
  "broken checks": flawed({ ...users, ddl: usersWith(", CHECK (balance >= 0)") }, { balance: -1 }),
  "nulls": flawed(
    { ...users, schema: Schema.Struct({ ...userFields, name: Schema.NullOr(Schema.String) }) },
    { name: null }
  ),
  "overflows": flawed(users, { balance: 1e9 }),
  "trigger refusals": flawed(
    {
      ...users,
      ddl: [
        ...users.ddl,
        `CREATE OR REPLACE FUNCTION vet() RETURNS trigger LANGUAGE plpgsql
         AS $$ BEGIN IF NEW.balance < 0 THEN RAISE 'no'; END IF; RETURN NEW; END $$`,
        "CREATE TRIGGER vet BEFORE INSERT ON users FOR EACH ROW EXECUTE FUNCTION vet()"
      ]
    },
    { balance: -1 }
  )
}

/** The same table under another name. */
export const renamed = (workload: Workload, table: string): Workload => ({
  ...workload,
  table,
  ddl: workload.ddl.map((statement) => statement.replace("TABLE users", `TABLE ${table}`))
})

/** After 20,000 rows, every row updates one that is there. */
export const upserts: Workload = {
  ...users,
  ddl: usersWith(", UNIQUE (name)"),
  row: (i) => ({ ...userRow(i), name: `user ${i * 7919 % 20_000}` }),
  key: "name"
}

const series = (prefix: string, length: number) => Array.from({ length }, (_, i) => `${prefix}${i}`)
const wideColumns: Workload["columns"] = [
  ...series("text", 6).map((name) => [name, "text"] as const),
  ...series("int", 6).map((name) => [name, "int4"] as const),
  ...series("optional", 5).map((name) => [name, "int4", "7"] as const),
  ["flag", "bool"],
  ["at", "timestamptz"],
  ["payload", "jsonb"]
]
const wideSchemas = {
  text: Schema.String,
  int4: Schema.Int,
  bool: Schema.Boolean,
  timestamptz: Schema.Date,
  jsonb: Schema.Unknown
}

export const wide: Workload = {
  table: "wide",
  ddl: [
    `CREATE TABLE wide (id bigserial PRIMARY KEY, ${
      wideColumns.map(([name, type, fallback]) => `${name} ${type} NOT NULL ${fallback ? `DEFAULT ${fallback}` : ""}`)
    })`
  ],
  schema: Schema.Struct(Object.fromEntries(wideColumns.map(([name, type, fallback]) => {
    const schema = wideSchemas[type as keyof typeof wideSchemas]
    return [name, fallback ? Schema.optional(schema) : schema]
  }))),
  columns: wideColumns,
  row: (i) => ({
    text0: `user ${i}`,
    text1: "some.one@example.com",
    text2: "a line of ordinary text, of ordinary length",
    text3: "NZ",
    text4: "active",
    text5: `ref-${i % 977}`,
    int0: i,
    int1: i % 7,
    int2: i % 1000,
    int3: 42,
    int4: -i,
    int5: 0,
    optional0: i & 1 ? i : undefined,
    optional1: i & 2 ? i : undefined,
    optional2: i & 4 ? i : undefined,
    optional3: i & 8 ? i : undefined,
    optional4: i & 16 ? i : undefined,
    flag: i % 2 === 0,
    at: new Date(1_750_000_000_000 + i),
    payload: { kind: "click", position: { x: i % 800, y: i % 600 }, tags: ["a", "b"] }
  })
}

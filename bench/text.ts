/** SQL text through the batcher, and as prepared statements on the same client. */
import { Effect, Schema } from "effect"
import { type Batcher, Write } from "effect-pg-batcher"
import { checked, contest, type Scenario } from "./contest.ts"
import { closedLoop } from "./drivers.ts"
import { type Clients, connect, makeBatcher } from "./rivals.ts"
import { isAmong, type Row, users, type Workload } from "./workloads.ts"

type Writer<Through> = (through: Through, row: Row) => Effect.Effect<unknown, unknown>

interface Work {
  readonly workload: Workload
  readonly batched: Writer<Batcher.Service>
  readonly direct: Writer<Clients["sql"]>
  readonly options?: Batcher.Options
  /** What must hold after each turn, besides the workload's count. */
  readonly invariant?: string
}

const Id = Schema.Struct({ id: Schema.Int })
const Balance = Schema.Struct({ balance: Schema.Int })

const insertUser = "INSERT INTO users (name, balance, created_date) VALUES ($1, $2, $3)"
const userValues = ({ balance, created_date, name }: Row) => [name, balance, created_date]

/** Callers choose among 10,000 accounts at random, so a large flush has some of them twice. */
const accounts: Workload = {
  ...users,
  table: "accounts",
  ddl: ["CREATE TABLE accounts (id int PRIMARY KEY, name text NOT NULL, balance int NOT NULL)"],
  seed: `DO $$ BEGIN INSERT INTO accounts SELECT i, concat('account ', i), 0 FROM generate_series(1, 10000) i;
    ANALYZE accounts; END $$`,
  count: "SELECT sum(balance) FROM accounts",
  row: (i) => ({ id: 1 + Math.floor(Math.random() * 10_000), title: `post ${i}`, isRefused: isAmong(0.25, i) })
}

const blog: Workload = {
  ...accounts,
  table: "audit",
  ddl: [
    "DROP TABLE IF EXISTS posts, authors",
    "CREATE TABLE authors (id int PRIMARY KEY, name text NOT NULL, posts int NOT NULL)",
    "CREATE TABLE posts (id serial PRIMARY KEY, author_id int NOT NULL REFERENCES authors, title text NOT NULL)",
    "CREATE TABLE audit (id serial PRIMARY KEY, post_id int NOT NULL, action text NOT NULL)"
  ],
  seed: `DO $$ BEGIN TRUNCATE posts, authors;
    INSERT INTO authors SELECT i, concat('author ', i), 0 FROM generate_series(1, 10000) i; END $$`,
  count: "SELECT count(*) FROM audit"
}

const insertPost = "INSERT INTO posts (author_id, title) VALUES ($1, $2) RETURNING id"
const countPost = "UPDATE authors SET posts = posts + 1 WHERE id = $1"
const auditPost = "INSERT INTO audit (post_id, action) VALUES ($1, $2)"

const statement = (text: string, workload: Workload, values: (row: Row) => Array<unknown>): Work => ({
  workload,
  batched: (batcher, row) => batcher.execute(text, [values(row)]),
  direct: (sql, row) => sql.unsafe(text, values(row))
})

const unrecognised = (text: string): Work => ({
  ...statement(
    text,
    { ...accounts, ddl: [...accounts.ddl, "CREATE INDEX ON accounts (name)"] },
    ({ id }) => [`account ${id}`, 1]
  ),
  options: { ordered: false }
})

const posting = (isRefused: (row: Row) => boolean): Work => ({
  workload: blog,
  batched: (batcher, row) =>
    batcher.atomic(Write.gen(function*() {
      const [post] = yield* Write.query(insertPost, [row.id, row.title], Id)
      if (isRefused(row)) return yield* Write.fail("refused")
      return yield* Write.all([Write.execute(countPost, [[row.id]]), Write.execute(auditPost, [[post.id, "posted"]])])
    })),
  direct: (sql, row) =>
    sql.withTransaction(Effect.gen(function*() {
      const [post] = yield* sql.unsafe<{ id: number }>(insertPost, [row.id, row.title])
      if (isRefused(row)) return yield* Effect.fail("refused")
      yield* sql.unsafe(countPost, [row.id])
      return yield* sql.unsafe(auditPost, [post.id, "posted"])
    }))
})

const readBalance = "SELECT balance FROM accounts WHERE id = $1 FOR UPDATE"
const writeBalance = "UPDATE accounts SET balance = $2 WHERE id = $1"

const works = {
  "execute INSERT": statement(insertUser, users, userValues),
  "query INSERT": {
    ...statement(`${insertUser} RETURNING id`, users, userValues),
    batched: (batcher, row) => batcher.query(`${insertUser} RETURNING id`, userValues(row), Id)
  },
  "UPDATE by key": statement("UPDATE accounts SET balance = balance + $2 WHERE id = $1", accounts, ({ id }) => [id, 1]),
  "post, author, audit": {
    ...posting(() => false),
    invariant: "(SELECT sum(posts) FROM authors) = (SELECT count(*) FROM posts)"
  },
  "a quarter fail": { ...posting(({ isRefused }) => isRefused === true), workload: { ...blog, hasBadRows: true } },
  "unrecognised": unrecognised("UPDATE accounts SET balance = balance + $2 WHERE name = $1"),
  "with a subquery": unrecognised(
    "UPDATE accounts SET balance = balance + $2 WHERE id IN (SELECT id FROM accounts WHERE name = $1)"
  ),
  "read, then write": {
    workload: accounts,
    batched: (batcher, { id }) =>
      batcher.atomic(
        Write.flatMap(
          Write.query(readBalance, [id], Balance),
          ([{ balance }]) => Write.execute(writeBalance, [[id, balance + 1]])
        )
      ),
    direct: (sql, { id }) =>
      sql.withTransaction(
        Effect.flatMap(
          sql.unsafe<{ balance: number }>(readBalance, [id]),
          ([{ balance }]) => sql.unsafe(writeBalance, [id, balance + 1])
        )
      ),
    options: { ordered: false }
  }
} satisfies Record<string, Work>

const scenarioOf = ({ batched, direct, invariant, options, workload }: Work, callers: number): Scenario =>
  Effect.fnUntraced(function*({ millis, rounds, server }) {
    const clients = yield* connect(server.url)
    const batcher = yield* makeBatcher(clients, options)
    const turn = (effect: (row: Row) => Effect.Effect<unknown, unknown>) => {
      const run = () => closedLoop({ effect }, workload, callers, millis)
      return invariant === undefined ? run : checked(clients, invariant, run)
    }
    return yield* contest(clients, workload, {
      batcher: turn((row) => batched(batcher, row)),
      direct: turn((row) => direct(clients.sql, row))
    }, rounds)
  })

const callersOf: Record<keyof typeof works, ReadonlyArray<number>> = {
  "execute INSERT": [1, 8, 1024],
  "query INSERT": [1, 8, 1024],
  "UPDATE by key": [1, 8, 1024],
  "post, author, audit": [1, 8, 1024],
  "a quarter fail": [1024],
  "unrecognised": [1, 8, 1024],
  "with a subquery": [1024],
  "read, then write": [8, 256]
}

export const textScenarios: Readonly<Record<string, Scenario>> = Object.fromEntries(
  Object.entries(works).flatMap(([name, work]) =>
    callersOf[name as keyof typeof works].map((callers) => [
      `${name}, ${callers.toLocaleString("en")}`,
      scenarioOf(work, callers)
    ])
  )
)

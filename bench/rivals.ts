/** Each way of writing one row, as someone who knows its tools well would write it. */
import { PgClient } from "@effect/sql-pg"
import DataLoader from "dataloader"
import { Effect, Redacted, Schema, SchemaAST } from "effect"
import { Batcher, Table } from "effect-pg-batcher"
import { Reactivity } from "effect/reactivity"
import { SchemaJITCompiler } from "effect/schema"
import { SqlClient, SqlResolver } from "effect/sql"
import pg from "pg"
import postgres from "postgres"
import type { Row, Workload } from "./workloads.ts"

export type Write =
  | { readonly effect: (row: Row) => Effect.Effect<unknown, unknown> }
  | { readonly promise: (row: Row) => PromiseLike<unknown> }

/** Connections stay open while a rival has its turn, so that no turn pays for opening them. */
export const effectClient = (url: string, multiplex = false) =>
  Effect.provide(PgClient.make({ url: Redacted.make(url), idleTimeout: "1 hour", multiplex }), Reactivity.layer)

export const connect = Effect.fnUntraced(function*(url: string) {
  const [sql, multiplexed] = [yield* effectClient(url), yield* effectClient(url, true)]
  const pool = yield* Effect.acquireRelease(
    Effect.sync(() => new pg.Pool({ connectionString: url, idleTimeoutMillis: 0 })),
    (opened) => Effect.promise(() => opened.end())
  )
  const postgresJs = yield* Effect.acquireRelease(
    Effect.sync(() => postgres(url)),
    (opened) => Effect.promise(() => opened.end())
  )
  return { sql, multiplexed, pool, postgresJs }
})

export type Clients = Effect.Success<ReturnType<typeof connect>>

const Id = Schema.Struct({ id: Schema.Int })

export const tableOf = ({ columns, key, schema, table }: Workload, returning = false) =>
  Table.make(table, {
    row: schema,
    returning: returning ? Id : undefined,
    onConflict: key
      ? { target: [key], update: columns.map(([name]) => name).filter((name) => name !== key) }
      : undefined
  }) as Table.Table<Row, unknown, unknown>

export const makeBatcher = ({ sql }: Pick<Clients, "sql">, options?: Batcher.Options) =>
  Effect.provideService(Batcher.make(options), SqlClient.SqlClient, sql)

export const makeRivals = Effect.fnUntraced(
  function*(clients: Clients, workload: Workload, returning: boolean, shared?: Batcher.Service) {
    const { multiplexed, pool, postgresJs, sql } = clients
    const { columns, key, schema, table } = workload
    const into = `INSERT INTO ${table} (${columns.map(([name]) => name)})`
    const sets = columns.filter(([name]) => name !== key).map(([name]) => `${name} = excluded.${name}`)
    const tail = `${key ? ` ON CONFLICT (${key}) DO UPDATE SET ${sets}` : ""}${returning ? " RETURNING id" : ""}`
    const orDefault = (value: string, fallback?: string) => fallback ? `coalesce(${value}, ${fallback})` : value
    const one = `${into} VALUES (${columns.map(([, , fallback], i) => orDefault(`$${i + 1}`, fallback))})${tail}`
    const many = `${into} SELECT ${columns.map(([name, , fallback]) => orDefault(name, fallback))}
    FROM (SELECT ${columns.map(([name, type], i) => `unnest($${i + 1}::${type}[]) AS ${name}`)}) source${tail}`

    const cell = (row: Row, [name, type]: Workload["columns"][number]) =>
      type === "jsonb" ? JSON.stringify(row[name]) : row[name] ?? null
    const values = (row: Row) => columns.map((column) => cell(row, column))
    const arrays = (rows: ReadonlyArray<Row>) => columns.map((column) => rows.map((row) => cell(row, column)))

    // Effect's driver refuses an array that mixes whole numbers with fractions, so those go as its literal.
    const execute = (rows: ReadonlyArray<Row>) =>
      sql.unsafe(many, arrays(rows).map((cells, i) => columns[i][1] === "numeric" ? `{${cells.join()}}` : cells))
    // The batcher compiles its encoder, so the resolver's is compiled too.
    SchemaJITCompiler.enable(SchemaAST.flip(schema.ast))
    const resolver = returning
      ? SqlResolver.ordered({ Request: schema, Result: Id, execute })
      : SqlResolver.void({ Request: schema, execute })

    const loader = new DataLoader<Row, unknown>(async (rows) => {
      const result = await pool.query({ name: `${table} many ${tail.length}`, text: many, values: arrays(rows) })
      return returning ? result.rows : rows.map(() => 1)
    }, { cache: false })

    const target = tableOf(workload, returning)
    const [batcher, once] = [
      shared ?? (yield* makeBatcher(clients)),
      yield* makeBatcher(clients, { exactlyOnce: true })
    ]
    return {
      "batcher": { effect: (row) => batcher.insert(target, row) },
      "batcher, exactlyOnce": { effect: (row) => once.insert(target, row) },
      "SqlResolver": { effect: (row) => SqlResolver.request(row, resolver as never) },
      "DataLoader": { promise: (row) => loader.load(row) },
      "DataLoader, from fibers": { effect: (row) => Effect.tryPromise(() => loader.load(row)) },
      "INSERT, @effect/sql-pg": { effect: (row) => sql.unsafe(one, values(row)) },
      "INSERT, multiplexed": { effect: (row) => multiplexed.unsafe(one, values(row)) },
      "INSERT, pg": {
        promise: (row) => pool.query({ name: `${table} one ${one.length}`, text: one, values: values(row) })
      },
      "INSERT, postgres.js": { promise: (row) => postgresJs.unsafe(one, values(row) as never, { prepare: true }) }
    } satisfies Record<string, Write>
  }
)

export type Rival = keyof Effect.Success<ReturnType<typeof makeRivals>>

/** One prepared statement for each row, on the client that the batcher uses. */
export const direct = "INSERT, @effect/sql-pg" satisfies Rival

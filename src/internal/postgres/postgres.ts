/** The engine's writer for PostgreSQL. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../Errors.ts"
import type { Writer } from "../engine/writer.ts"
import type { Settings } from "../service/options.ts"
import { Tables } from "./catalog/tables.ts"
import { Lease } from "./connection/lease.ts"
import { namingOf } from "./connection/names.ts"
import { bare, makeSession, type Session, withSession } from "./connection/session.ts"
import { Planner } from "./plan/lookahead.ts"
import { type Database, FlushWriter } from "./send/attempt.ts"
import { writeJoined } from "./send/joined.ts"
import { Ledger } from "./send/ledger.ts"

/** Tidying the ledger is a courtesy, not worth holding up a shutdown for. */
const ledgerCloseMillis = 1000

export const makePostgresWriter = Effect.fnUntraced(function*(
  settings: Settings
): Effect.fn.Return<Writer, SqlError | ValidationError, SqlClient | Scope.Scope> {
  const sql = yield* SqlClient
  const tables = new Tables(namingOf(sql))
  const ledger = settings.exactlyOnce && new Ledger(settings.exactlyOnce)
  const database: Database = {
    tables,
    planner: new Planner(tables, ledger !== undefined),
    ledger,
    withSession: (use) => withSession(sql, use),
    discard: (session) => discard(sql, session)
  }

  const checkTables = (session: Session) => Effect.forEach(settings.tables, (table) => tables.current(session, table))
  if (settings.tables.length > 0) {
    // A batcher made inside a transaction may find the pool's only connection taken by it.
    const transaction = yield* Effect.serviceOption(sql.transactionService)
    yield* Option.isSome(transaction) ? checkTables(makeSession(transaction.value[0])) : withSession(sql, checkTables)
  }
  if (ledger !== undefined) {
    yield* withSession(sql, (session) => ledger.open(session))
    const tidy = Effect.forkDetach(withSession(sql, (session) => ledger.close(session)))
    yield* Effect.addFinalizer(() =>
      Effect.flatMap(tidy, (fiber) => Effect.timeoutOption(Fiber.await(fiber), ledgerCloseMillis))
    )
  }

  const leases: Array<Lease> = []
  const runFork = Effect.runForkWith(yield* Effect.context())
  const rest = () => leases.forEach((lease) => lease.release())
  yield* Effect.addFinalizer(() => Effect.sync(rest))

  const transactionIn = Context.getOrUndefined(sql.transactionService)
  return {
    begin: (lane) => new FlushWriter(database, lane, leases[lane] ??= new Lease(sql, runFork)).write,
    rehearse: (call) => database.planner.rehearse(call),
    rest,
    transactionOf: (context) => {
      const transaction = transactionIn(context)
      return transaction && ((call) => writeJoined(sql, transaction, tables, call))
    }
  }
})

/**
 * After a failover, a connection to the old primary stays read-only for good.
 * The pool replaces one that comes back inside a transaction; a client that is
 * a single connection would only lose it.
 */
const discard = Effect.fnUntraced(function*(sql: SqlClient, session: Session) {
  if (!session.pipelines || !Predicate.hasProperty(sql, "poolStats")) return
  const { max, min } = yield* sql.poolStats as Effect.Effect<{ readonly min: number; readonly max: number }>
  const { config } = sql as { readonly config?: { readonly maxConnections?: number } }
  if (min < 1 || max > 1 || config?.maxConnections !== undefined) yield* Effect.ignore(session.query(bare("BEGIN")))
})

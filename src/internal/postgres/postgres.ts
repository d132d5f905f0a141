/** The engine's writer for PostgreSQL. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { SqlClient } from "effect/sql/SqlClient"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../Errors.ts"
import type { Writer } from "../engine/model/writer.ts"
import type { Settings } from "../service/options.ts"
import { isBinding } from "./catalog/binding.ts"
import { Catalog } from "./catalog/catalog.ts"
import { conflicts } from "./catalog/ties.ts"
import { warnOfUnknownNames } from "./catalog/vouched.ts"
import { Lease } from "./connection/lease.ts"
import { namingOf } from "./connection/names.ts"
import { Connections, databaseName, discard, poolSizeOf } from "./connection/pool.ts"
import { makeSession, type Session, withSession } from "./connection/session.ts"
import { askingUnder, lendingSettings } from "./connection/switching.ts"
import { Lookahead } from "./plan/lookahead.ts"
import { Screens } from "./screen/screens.ts"
import { Advice } from "./send/advice.ts"
import { Inferences } from "./send/asking.ts"
import { Attempts } from "./send/attempt.ts"
import { type Database, makeLockTimeout } from "./send/database.ts"
import { writeJoined } from "./send/joined.ts"
import { Ledger } from "./send/ledger.ts"
import { wayOf } from "./sharing/ways.ts"

/** Tidying the ledger is a courtesy, not worth holding up a shutdown for. */
const ledgerCloseMillis = 1000

export const makePostgresWriter = Effect.fnUntraced(function*(
  settings: Settings
): Effect.fn.Return<Writer, SqlError | ValidationError, SqlClient | Scope.Scope> {
  const sql = yield* SqlClient
  const catalog = new Catalog(namingOf(sql), settings.batchSafe)
  const privateCatalog = new Catalog(namingOf(sql), settings.batchSafe)
  const ledger = settings.exactlyOnce && new Ledger(settings.exactlyOnce)
  const poolSize = yield* poolSizeOf(sql, settings.concurrency)
  const connections = new Connections(sql, poolSize)
  const database: Database = {
    catalog,
    privateCatalog,
    limits: settings,
    lookahead: new Lookahead(catalog, ledger !== undefined),
    inferences: new Inferences(),
    screens: new Screens(),
    ledger,
    lockTimeout: makeLockTimeout(),
    advice: new Advice(catalog, settings),
    withSession: (use) => Effect.scopedWith((scope) => Effect.flatMap(connections.borrow(scope), use)),
    discard: (session) => discard(sql, session)
  }

  const transaction = yield* Effect.serviceOption(sql.transactionService)
  if (Option.isSome(transaction)) {
    // The transaction may hold the pool's only connection.
    const session = makeSession(transaction.value[0])
    for (const table of settings.tables) yield* privateCatalog.currentShape(session, table)
    yield* warnOfUnknownNames(session, settings.batchSafe)
    if (ledger !== undefined) yield* ledger.check(session)
  } else if (settings.tables.length + settings.batchSafe.length > 0 || ledger !== undefined) {
    yield* database.withSession(
      Effect.fnUntraced(function*(session) {
        for (const table of settings.tables) {
          yield* database.advice.onSharing(table, yield* catalog.current(session, table)) ?? Effect.void
        }
        yield* warnOfUnknownNames(session, settings.batchSafe)
        if (ledger !== undefined) yield* ledger.open(session)
      })
    )
  }
  if (ledger !== undefined) {
    const tidy = Effect.forkDetach(withSession(sql, (session) => ledger.close(session)))
    yield* Effect.addFinalizer(() =>
      ledger.isOpen
        ? Effect.flatMap(tidy, (fiber) => Effect.timeoutOption(Fiber.await(fiber), ledgerCloseMillis))
        : Effect.void
    )
  }

  const leases: Array<Lease> = []
  const runFork = Effect.runForkWith(yield* Effect.context())
  const rest = (isBusy: boolean) => leases.reduce((least, lease) => Math.min(least, lease.release(isBusy)), Infinity)
  yield* Effect.addFinalizer(() => Effect.sync(() => rest(false)))

  const transactionIn = Context.getOrUndefined(sql.transactionService)
  return {
    poolSize,
    name: databaseName(sql),
    canStall: true,
    begin: (slot) => new Attempts(database, slot, leases[slot] ??= new Lease(sql, connections, runFork)).write,
    conflicts: (earlier, later) => {
      const [a, b] = [catalog.cached(earlier), catalog.cached(later)]
      return a === undefined || b === undefined ? "always" : conflicts(a, b)
    },
    knows: (subject) => catalog.cached(subject) !== undefined,
    wayOf: (subject) => {
      const profile = catalog.cached(subject)
      return profile && wayOf(profile.limitedBy)
    },
    isMisfit: (command) => {
      const profile = catalog.cached(command)
      return profile !== undefined && !isBinding(profile)
    },
    explain: (subject) =>
      Effect.flatMap(Effect.serviceOption(sql.transactionService), (open) => {
        const read = (from: Catalog, session: Session) =>
          Effect.map(from.current(session, subject), (profile) => from.explain(subject, profile))
        return Option.isSome(open)
          ? read(privateCatalog, lendingSettings(makeSession(open.value[0]), subject.under))
          : database.withSession((session) => read(catalog, askingUnder(session, subject.under)))
      }),
    rest,
    transactionOf: (context) => {
      const transaction = transactionIn(context)
      return transaction && ((call) => writeJoined(sql, transaction, database, call))
    }
  }
})

/**
 * Gives `Batcher.withSettings` to the statements that the batcher does not take. Outside a transaction, such a statement
 * gets one of its own. Inside one, statements go one at a time, so that none can run under another's settings.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Client from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import { SqlError, UnknownError } from "effect/sql/SqlError"
import * as Stream from "effect/Stream"
import { makeSession, type Query, unprepared } from "../postgres/connection/session.ts"
import { areSame, switchSettings } from "../postgres/connection/switching.ts"
import { rollBack } from "../postgres/connection/transaction.ts"
import { mutexOf } from "../postgres/send/joined.ts"
import type { CallersSettings } from "../row/localSettings.ts"
import { tokensOf } from "../row/tokens.ts"
import { CurrentSettings } from "../service/sender.ts"
import { notingDoubt } from "./asSqlError.ts"

/** A connection that is ready for a statement, and what to run once that has succeeded. */
export type Opening = Effect.Effect<
  readonly [connection: Connection, finish: Effect.Effect<unknown, SqlError>],
  SqlError,
  Scope.Scope
>

export const runOn = <A>(opening: Opening, use: (connection: Connection) => Effect.Effect<A, SqlError>) =>
  Effect.scoped(Effect.flatMap(opening, ([connection, finish]) => Effect.tap(use(connection), finish)))

export const streamOn = <A>(opening: Opening, use: (connection: Connection) => Stream.Stream<A, SqlError>) =>
  // `concat` lets the first stream give up the connection before the second starts.
  Stream.unwrap(
    Effect.map(opening, ([connection, finish]) => Stream.concat(use(connection), Stream.fromEffectDrain(finish)))
  )

const checked = ({ problem }: CallersSettings): Effect.Effect<void, SqlError> =>
  problem === undefined
    ? Effect.void
    : Effect.fail(new SqlError({ reason: new UnknownError({ cause: problem, message: problem.message }) }))

const send = (connection: Connection, ...queries: ReadonlyArray<Query>) => makeSession(connection).all(queries)

/** Runs `start`, and then `undo` when the scope closes, unless `finish` has run. */
const bracket = (
  connection: Connection,
  start: Effect.Effect<unknown, SqlError>,
  finish: Effect.Effect<unknown, SqlError>,
  undo: Effect.Effect<unknown>
): Opening =>
  Effect.suspend(() => {
    let isFinished = false
    const finishing = Effect.uninterruptible(Effect.map(finish, () => isFinished = true))
    return Effect.addFinalizer(() => isFinished ? Effect.void : undo).pipe(
      Effect.andThen(Effect.uninterruptible(start)),
      Effect.as([connection, finishing] as const)
    )
  })

export const inOwnTransaction = (connection: Connection, settings: CallersSettings): Opening =>
  Effect.andThen(
    checked(settings),
    bracket(
      connection,
      send(connection, unprepared("BEGIN"), switchSettings(undefined, settings, false)),
      notingDoubt(send(connection, unprepared("COMMIT")), "explicit"),
      rollBack(makeSession(connection))
    )
  )

/** After an error from the server there is nothing to put back, since the transaction has failed. */
const forOneStatement = (connection: Connection, settings: CallersSettings): Opening => {
  const leave = send(connection, switchSettings(settings, undefined, false))
  const enter = send(connection, switchSettings(undefined, settings, true))
  return Effect.andThen(checked(settings), bracket(connection, enter, leave, Effect.ignore(leave)))
}

/** The first two words of a statement that must stand outside any others: it begins or ends a transaction, or part of one. */
const controlOf = (text: string): string | undefined => {
  const [first, second] = tokensOf(text)
  const words = `${first?.text} ${second?.text}`
  return /^((begin|start|commit|end|rollback|abort|savepoint|release) |(set|prepare) transaction$)/.test(words)
    ? words
    : undefined
}

/** The settings that each transaction began under. They are set as late as can be, so that SET TRANSACTION may come first. */
const held = new WeakMap<Connection, { readonly settings: CallersSettings; isSet: boolean }>()

const setHeld = (connection: Connection): Effect.Effect<unknown, SqlError> =>
  Effect.suspend(() => {
    const own = held.get(connection)
    if (own === undefined || own.isSet) return Effect.void
    const set = send(connection, switchSettings(undefined, own.settings, false))
    return Effect.uninterruptible(Effect.map(set, () => own.isSet = true))
  })

/** `first` runs once it is the statement's turn. */
export const inTransaction = Effect.fnUntraced(function*(
  connection: Connection,
  first: Effect.Effect<unknown, SqlError>,
  settings: CallersSettings | undefined,
  text: string
) {
  yield* mutexOf(connection).takeScoped(1)
  yield* first
  const own = held.get(connection)
  if (own?.isSet === false && controlOf(text) !== "set transaction") yield* setHeld(connection)
  const isPlain = settings === undefined || (areSame(settings, own?.settings) && settings.problem === undefined)
  return isPlain || controlOf(text) !== undefined
    ? [connection, Effect.void] as const
    : yield* forOneStatement(connection, settings)
})

export const withTransactionOn = (sql: Client.SqlClient): Client.SqlClient["withTransaction"] => {
  const ready = (transaction: Client.TransactionConnection.Service) =>
    held.get(transaction[0])?.isSet !== false
      ? Effect.void
      : mutexOf(transaction[0]).withPermit(Effect.flatMap(Client.activeTransactionConnection(transaction), setHeld))
  return <R, E, A>(body: Effect.Effect<A, E, R>) =>
    Effect.withFiber<A, E | SqlError, R>((fiber) => {
      const outer = Context.getOrUndefined(fiber.context, sql.transactionService)
      // A rollback to the savepoint would undo settings that were set after it.
      if (outer !== undefined) return Effect.andThen(ready(outer), sql.withTransaction(body))
      const settings = fiber.getRef(CurrentSettings)
      const whole = settings === undefined ? body : Effect.withFiber<A, E | SqlError, R>(({ context }) => {
        const transaction = Context.getUnsafe(context, sql.transactionService)
        held.set(transaction[0], { settings, isSet: false })
        // A deferred trigger needs them, even if only the batcher's own calls came before.
        return Effect.andThen(checked(settings), Effect.tap(body, () => ready(transaction)))
      })
      let isCommitting = false
      return Effect.catch(
        sql.withTransaction(Effect.tap(whole, () => Effect.sync(() => isCommitting = true))),
        (error): Effect.Effect<never, E | SqlError> =>
          isCommitting ? notingDoubt(Effect.fail(error as SqlError), "explicit") : Effect.fail(error)
      )
    })
}

/** For a reserved connection, whose user begins and ends transactions in SQL. */
export const openerOfReserved = (connection: Connection, ofReserver: CallersSettings | undefined) => {
  let isInBlock = false
  const track = (text: string) =>
    Effect.sync(() => {
      const control = controlOf(text) ?? ""
      if (/^(begin|start) /.test(control)) isInBlock = true
      else if (/^(commit|end|rollback|abort|prepare) /.test(control) && !/\b(to|(?<!no\s+)chain)\b/i.test(text)) {
        isInBlock = false
      }
    })
  return (text: string): Opening =>
    Effect.withFiber((fiber): Opening => {
      const settings = fiber.getRef(CurrentSettings) ?? ofReserver
      return settings === undefined || isInBlock || controlOf(text) !== undefined
        ? inTransaction(connection, track(text), settings, text)
        : Effect.andThen(mutexOf(connection).takeScoped(1), inOwnTransaction(connection, settings))
    })
}

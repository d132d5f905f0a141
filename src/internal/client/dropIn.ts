/** A `PgClient` that hands its simple writes to a batcher, and all else to the client beneath it. */
import type { PgClient } from "@effect/sql-pg/PgClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Schedule from "effect/Schedule"
import * as Client from "effect/sql/SqlClient"
import type { Connection } from "effect/sql/SqlConnection"
import type { SqlError } from "effect/sql/SqlError"
import * as Statement from "effect/sql/Statement"
import * as Stream from "effect/Stream"
import type { Options } from "../../Api.ts"
import { ValidationError } from "../../Errors.ts"
import type { Writer } from "../engine/model/writer.ts"
import { type ClientParts, partsOf } from "../postgres/connection/driver.ts"
import { classify } from "../postgres/connection/sqlstate.ts"
import { seenUnder } from "../row/localSettings.ts"
import { captured } from "../service/operations.ts"
import { defaultRetry } from "../service/options.ts"
import { CurrentSettings } from "../service/sender.ts"
import type { Run } from "../service/service.ts"
import { asSqlError, type DriverResult, finishAsDriver, notingDoubt } from "./asSqlError.ts"
import { Eligibility } from "./eligible.ts"
import {
  inOwnTransaction,
  inTransaction,
  openerOfReserved,
  type Opening,
  runOn,
  streamOn,
  withTransactionOn
} from "./underSettings.ts"

type Pg = PgClient & Client.SqlClient
type Use<A> = (connection: Connection) => Effect.Effect<A, SqlError>

/** As on the plain client, a statement may take any time, and an outage fails it at once. A ledger needs its retries. */
export const withClientDefaults = (options: Options = {}): Options => ({
  ...options,
  ordered: options.ordered ?? false,
  flushTimeout: options.flushTimeout ?? Infinity,
  retry: options.retry ?? (options.exactlyOnce ? defaultRetry : Schedule.while(
    defaultRetry as NonNullable<Options["retry"]>,
    ({ input }) => classify(input, [])._tag !== "Unavailable"
  ))
})

/** A connection that decides for each statement where it runs. */
const routing = (
  send: <A>(text: string, use: Use<A>) => Effect.Effect<A, SqlError>,
  stream: <A>(text: string, use: (connection: Connection) => Stream.Stream<A, SqlError>) => Stream.Stream<A, SqlError>
): Connection => ({
  execute: (text, values, transform) => send(text, (to) => to.execute(text, values, transform)),
  executeRaw: (text, values) => send(text, (to) => to.executeRaw(text, values)),
  executeValues: (text, values) => send(text, (to) => to.executeValues(text, values)),
  executeValuesUnprepared: (text, values) => send(text, (to) => to.executeValuesUnprepared(text, values)),
  executeUnprepared: (text, values, transform) => send(text, (to) => to.executeUnprepared(text, values, transform)),
  executeStream: (text, values, transform) => stream(text, (to) => to.executeStream(text, values, transform)),
  executeBatch: (statements) => send("", (to) => to.executeBatch!(statements))
})

export const makeDropIn = (base: Pg, writer: Writer, run: Run): Effect.Effect<Pg, ValidationError> => {
  const [parts, untransformed] = [partsOf(base), partsOf(base.withoutTransforms())]
  if (parts === undefined || untransformed === undefined) {
    const message = "layerClient does not know this version of Effect. Upgrade effect-pg-batcher, or use Batcher.layer"
    return Effect.fail(new ValidationError({ message }))
  }
  const transactionIn = Context.getOrUndefined(base.transactionService)

  /** `undefined` if the statement can simply go to the pool. */
  const openingFor = (fiber: Fiber.Fiber<unknown, unknown>, text: string): Opening | undefined => {
    const [transaction, settings] = [transactionIn(fiber.context), fiber.getRef(CurrentSettings)]
    if (transaction === undefined) {
      return settings && Effect.flatMap(base.reserve, (connection) => inOwnTransaction(connection, settings))
    }
    const isOpen = Effect.suspend(() => Client.activeTransactionConnection(transaction))
    return inTransaction(transaction[0], isOpen, settings, text)
  }

  const borrow = <A>(use: Use<A>) => parts.borrower?.(use) ?? Effect.scoped(Effect.flatMap(parts.acquirer, use))

  const beneath = routing(
    (text, use) =>
      Effect.withFiber((fiber) => {
        const opening = openingFor(fiber, text)
        return opening ? runOn(opening, use) : borrow((connection) => notingDoubt(use(connection), "implicit"))
      }),
    (text, use) =>
      Stream.unwrap(Effect.withFiber((fiber) => {
        const opening = openingFor(fiber, text)
        return opening ? Effect.succeed(streamOn(opening, use)) : Effect.map(parts.acquirer, use)
      }))
  )

  /** For a member that finds its own connection, which is the transaction's if there is one. */
  const wholly = <A>(effect: Effect.Effect<A, SqlError>) =>
    Effect.withFiber((fiber) => {
      const opening = openingFor(fiber, "")
      return opening === undefined
        ? notingDoubt(effect, "implicit")
        : runOn(opening, (connection) => Effect.provideService(effect, base.transactionService, [connection, 0]))
    })

  const eligibility = new Eligibility()

  const batched = <A>(
    text: string,
    values: ReadonlyArray<unknown>,
    needsNames: boolean,
    read: (result: DriverResult) => A,
    otherwise: () => Effect.Effect<A, SqlError>
  ) =>
    Effect.withFiber((fiber) => {
      const command = transactionIn(fiber.context) === undefined ? eligibility.commandFor(text, values) : undefined
      if (
        command === undefined || (needsNames && !command.simple!.hasDistinctResults)
        || writer.isMisfit(seenUnder(command, fiber.getRef(CurrentSettings)))
      ) return otherwise()
      return Effect.matchEffect(run(() => captured(command, [values], finishAsDriver)), {
        onSuccess: (result) => Effect.sync(() => read(result as DriverResult)),
        // What the batcher will not take has not been written, so the client beneath can give its own answer.
        onFailure: (error) =>
          error._tag === "SqlError"
            ? Effect.fail(error)
            : error._tag === "ValidationError" || error.reason._tag === "Closed"
            ? otherwise()
            : Effect.fail(asSqlError(error))
      })
    })

  const connection: Connection = {
    ...beneath,
    execute: (text, values, transform) =>
      batched(
        text,
        values,
        false,
        ({ rows }) => transform?.(rows) ?? rows,
        () => beneath.execute(text, values, transform)
      ),
    executeRaw: (text, values) =>
      batched<unknown>(text, values, false, (result) => result, () => beneath.executeRaw(text, values)),
    executeValues: (text, values) => batched(text, values, true, asArrays, () => beneath.executeValues(text, values))
  }

  const members = {
    withTransaction: withTransactionOn(base),
    batch: (statements) => statements.length === 0 ? base.batch(statements) : wholly(base.batch(statements)),
    queryTextValues: (text, values) => wholly(base.queryTextValues(text, values)),
    reserve: Effect.withFiber((fiber) =>
      Effect.map(base.reserve, (reserved): Connection => {
        const open = openerOfReserved(reserved, fiber.getRef(CurrentSettings))
        const routed = routing((text, use) => runOn(open(text), use), (text, use) => streamOn(open(text), use))
        return Object.assign(Object.create(reserved), routed)
      })
    )
  } satisfies Partial<Pg>

  const clientOf = ({ compiler, spanAttributes, transformRows }: ClientParts, withoutTransforms: () => Pg): Pg => {
    const sql = Statement.make(
      Effect.succeed(connection),
      compiler,
      spanAttributes,
      transformRows,
      (f) => f(connection)
    )
    return Object.assign(sql, { ...base, ...sql, ...members, withoutTransforms, safe: sql as Pg })
  }
  const plain: Pg = clientOf(untransformed, () => plain)
  return Effect.succeed(base.withoutTransforms() === base ? plain : clientOf(parts, () => plain))
}

const asArrays = ({ fields, rows }: DriverResult): ReadonlyArray<ReadonlyArray<unknown>> =>
  rows.map((row) => fields.map(({ name }) => row[name]))

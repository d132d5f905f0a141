/** Asks the server, without running a statement, whether it is valid, and what types its values and results have. */
import * as Effect from "effect/Effect"
import * as Result from "effect/Result"
import type { SqlError } from "effect/sql/SqlError"
import { resultsProbeOf } from "../../row/recognise.ts"
import { type Command, firstKeyword } from "../../row/statements.ts"
import { system } from "../connection/names.ts"
import { type Query, type QueryResult, type Session, unprepared } from "../connection/session.ts"
import { isLockTimeout, isTimeout, leavesConnectionWell, serverError } from "../connection/sqlstate.ts"
import { readTypes } from "./relation.ts"
import { isDecodable } from "./returning.ts"
import { resolveType, type TypeRow } from "./types.ts"

/** For each value, the OID of the type that it is sent with, or 0 if the server is to infer one. */
export type Signature = ReadonlyArray<number>

export interface Inference {
  /** The type of each value. `undefined` for a statement that cannot be asked about, such as a CALL. */
  readonly parameters: ReadonlyArray<TypeRow> | undefined
  /** It is valid only if its numbers and booleans are sent as text, as other drivers send them. */
  readonly needsText: boolean
  /** Whether the driver can decode its rows `always`, or for `most` values, or must be given them as `text`. */
  readonly decodes: "always" | "most" | "text"
}

export interface Asking {
  readonly session: Session
  readonly isInBlock: boolean
  /** The longest to wait for a table's lock. */
  readonly lockMillis: number | undefined
}

/** No function or operator fits the types, or several do, or a column or a cast does not take them. */
const isMismatch = (code: string): boolean => /^(42883|42725|42804|42846)$/.test(code)

/** `undefined` if the server refuses the statement, or its table is locked. It then runs as written. */
export const infer = Effect.fnUntraced(
  function*(asking: Asking, command: Command, signature: Signature): Effect.fn.Return<Inference | undefined, SqlError> {
    const keyword = firstKeyword(command.statement)
    if (keyword === "TRUNCATE") return { parameters: undefined, needsText: false, decodes: "most" }
    // A CALL cannot be prepared. As a SELECT it fails too, but only once its procedure has been found.
    const text = keyword === "CALL" ? command.statement.replace(/\bcall\b/i, "SELECT") : command.statement
    let answer = yield* prepare(asking, text, signature)
    const needsText = Result.isFailure(answer) && isMismatch(answer.failure) && !command.isTagged
    if (needsText) answer = yield* prepare(asking, text, signature.map((oid) => isLoose(oid) ? 0 : oid))
    if (Result.isFailure(answer)) {
      return keyword === "CALL" && answer.failure === "42809"
        ? { parameters: undefined, needsText, decodes: "most" }
        : undefined
    }
    const { parameters, results: known } = answer.success
    const results = command.mayReturnRows ? known ?? (yield* probeResults(asking, command)) : []
    const types = yield* readTypes(asking.session, [...parameters, ...results ?? []])
    return {
      parameters: parameters.map((oid) => types.get(oid)!),
      needsText,
      decodes: decodingOf(results, types, asking.session)
    }
  }
)

/** `bool`, `int8` or `int4`: the caller gave a plain value, and the type was the batcher's guess. */
export const isLoose = (oid: number): boolean => oid === 16 || oid === 20 || oid === 23

const prepare = Effect.fnUntraced(function*(asking: Asking, text: string, signature: Signature) {
  const types = yield* readTypes(asking.session, signature.filter((oid) => oid > 0))
  const declared = signature.map((oid) => types.get(oid)?.sql ?? "pg_catalog.unknown").join(", ")
  // Behind a pooler, other clients share the session.
  const name = `pg_batcher_${crypto.randomUUID().replaceAll("-", "")}`
  const answer = yield* tryOut(asking, [
    unprepared(`PREPARE ${name} ${declared && `(${declared})`} AS ${text}`),
    // Only PostgreSQL 16 and later have `result_types`.
    unprepared(system`SELECT json_build_object('parameters', parameter_types::oid[]::int8[], 'results', (
      SELECT array_agg(type::regtype::oid::int8 ORDER BY place)
      FROM jsonb_array_elements_text(jsonb_extract_path(jsonb_strip_nulls(to_jsonb(s)), 'result_types')) WITH ORDINALITY r (type, place)
    ))::text AS types FROM pg_prepared_statements s WHERE name = '${name}'`),
    unprepared(`DEALLOCATE ${name}`)
  ])
  return Result.map(
    answer,
    ([, { rows }]) =>
      JSON.parse(rows[0].types as string) as {
        readonly parameters: Array<number>
        readonly results: Array<number> | null
      }
  )
})

const probeResults = Effect.fnUntraced(function*(asking: Asking, { statement }: Command) {
  const probe = resultsProbeOf(statement)
  const answer = probe === undefined ? undefined : yield* tryOut(asking, [unprepared(probe)])
  return answer?._tag === "Success" ? answer.success[0].fields?.map(({ dataTypeId }) => dataTypeId) : undefined
})

/** Leaves the transaction as it was, and gives the server's refusal as its SQLSTATE. */
const tryOut = (
  { isInBlock, lockMillis, session }: Asking,
  queries: ReadonlyArray<Query>
): Effect.Effect<Result.Result<ReadonlyArray<QueryResult>, string>, SqlError> => {
  const limit = lockMillis === undefined
    ? []
    : [unprepared(system`SELECT set_config('lock_timeout', '${lockMillis}', true)`)]
  // A cancel, or a timeout of the user's own, would have ended the statement too.
  const isRefusal = (error: SqlError) =>
    leavesConnectionWell(error) && (!isTimeout(error) || (lockMillis !== undefined && isLockTimeout(error)))
  const all = [...limit, ...queries]
  return Effect.matchEffect(isInBlock ? session.tentatively(all, isRefusal) : session.inOneTransaction(all), {
    onSuccess: (results) => Effect.succeed(Result.succeed(results.slice(limit.length))),
    onFailure: (error) => isRefusal(error) ? Effect.succeed(Result.fail(serverError(error)!.code)) : Effect.fail(error)
  })
}

/** The driver reads a type that it does not know as UTF-8, which is right for an enum or `citext`. Others read text. */
const decodingOf = (
  oids: ReadonlyArray<number> | undefined,
  rows: ReadonlyMap<number, TypeRow>,
  { pipelines }: Session
): Inference["decodes"] => {
  if (oids === undefined || !pipelines) return "most"
  const kinds = oids.map((oid) => {
    const type = resolveType(oid, rows)
    if (isDecodable(type) || (type.kind === "scalar" && (type.isEnum || type.isText))) return "always"
    const isKnown = rows.get(oid)!.isPseudo || /^_?regclass$|^_record$/.test(type.name)
    return isKnown || (type.kind === "array" && isDecodable(type.element)) ? "most" : "text"
  })
  return kinds.includes("text") ? "text" : kinds.includes("most") ? "most" : "always"
}

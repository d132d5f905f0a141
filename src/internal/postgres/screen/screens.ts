/**
 * Finds, in one query, the rows of a table that are likely to be refused or blocked. The answer is only a hint: a
 * suspect still gets its outcome from an attempt of its own, and halving finds what a screen misses.
 */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Row } from "../../row/value.ts"
import type { Binding } from "../catalog/binding.ts"
import { labelled, system } from "../connection/names.ts"
import { bare, type Query, type Session } from "../connection/session.ts"
import { serverError } from "../connection/sqlstate.ts"
import { type Constraints, readConstraints } from "./constraints.ts"
import { hasUnfitValue, lacksValue } from "./fit.ts"
import { screenQuery, type Trouble } from "./query.ts"

interface Knowledge {
  constraints: Constraints | undefined
  readonly troubles: Set<Trouble>
  /** Screens that the server has refused, as it does if the role may not read the table, and until when to leave them. */
  readonly restsUntil: { refusals: number; locks: number }
}

const restMillis = 10_000

const troubles: Readonly<Record<string, Trouble>> = {
  "23505": "duplicate",
  "23503": "missing parent",
  "23514": "check",
  "23502": "null"
}

const troubleOf = (error: SqlError): Trouble | undefined => {
  const server = serverError(error)
  if (server === undefined || /PL\/pgSQL|SQL function/.test(server.where ?? "")) return undefined
  // A domain's check names no table.
  const isInValue = server.code.startsWith("22") || (server.code === "23514" && server.table === undefined)
  return isInValue ? "type" : troubles[server.code]
}

/** Checks may call functions, which must leave nothing behind. */
const readOnly = system`set_config('transaction_read_only', 'on', true)`
/** Locking a row is a write, though not one worth waiting for. */
const unsynced = system`set_config('synchronous_commit', 'off', true)`

export class Screens {
  private readonly known = new WeakMap<Binding, Knowledge>()

  /** Notes the kind of a refusal, and says whether a screen can look for it. */
  learn(binding: Binding, error: SqlError): boolean {
    const trouble = troubleOf(error)
    if (trouble === undefined || !this.isUsable(binding, "refusals")) return false
    this.knowledgeOf(binding).troubles.add(trouble)
    return true
  }

  /** The indexes of the rows that are likely to be refused. */
  refused(session: Session, binding: Binding, rows: ReadonlyArray<Row>): Effect.Effect<ReadonlySet<number>> {
    return Effect.gen({ self: this }, function*() {
      const suspects = new Set<number>()
      const { troubles } = this.knowledgeOf(binding)
      const constraints = troubles.size === 0 ? undefined : yield* this.constraintsOf(session, binding, "refusals")
      if (constraints === undefined) return suspects
      const checksTypes = troubles.has("type") && !constraints.validatesInput
      // A value that does not fit its type would fail the query.
      const rest = rows.flatMap((row, i) => {
        const isSuspect = (troubles.has("null") && lacksValue(row, binding))
          || (checksTypes && hasUnfitValue(row, binding))
        if (isSuspect) suspects.add(i)
        return isSuspect ? [] : i
      })
      const query = screenQuery(binding, constraints, suspects.size === 0 ? rows : rest.map((i) => rows[i]), troubles)
      for (const i of yield* this.ask(session, binding, "refusals", query)) suspects.add(rest[i])
      return suspects
    })
  }

  /** The indexes of the rows whose stored row, or whose parent, another session has locked. */
  blocked(session: Session, binding: Binding, rows: ReadonlyArray<Row>): Effect.Effect<ReadonlySet<number>> {
    return Effect.gen({ self: this }, function*() {
      const constraints = yield* this.constraintsOf(session, binding, "locks")
      const query = constraints && screenQuery(binding, constraints, rows, new Set(["lock"]))
      return new Set(yield* this.ask(session, binding, "locks", query))
    })
  }

  private ask(session: Session, binding: Binding, purpose: Purpose, query: Query | undefined) {
    if (query === undefined) return Effect.succeed([])
    return Effect.match(briefly(session, query, purpose === "locks" ? unsynced : readOnly), {
      onSuccess: ({ rows }) => rows.map(({ ordinal }) => (ordinal as number) - 1),
      onFailure: (error) => this.failed(binding, purpose, error) ?? []
    })
  }

  private constraintsOf(session: Session, binding: Binding, purpose: Purpose): Effect.Effect<Constraints | undefined> {
    const knowledge = this.knowledgeOf(binding)
    if (!this.isUsable(binding, purpose)) return Effect.undefined
    if (knowledge.constraints !== undefined) return Effect.succeed(knowledge.constraints)
    return Effect.match(readConstraints((query) => briefly(session, query, readOnly), binding.relation), {
      onSuccess: (constraints) => knowledge.constraints = constraints,
      onFailure: (error) => this.failed(binding, purpose, error)
    })
  }

  private failed(binding: Binding, purpose: Purpose, error: SqlError): undefined {
    const knowledge = this.knowledgeOf(binding)
    if (troubleOf(error) === "type") knowledge.troubles.add("type")
    else if (/^(42|0A|25006|3F)/.test(serverError(error)?.code ?? "")) {
      knowledge.restsUntil[purpose] = performance.now() + restMillis
      knowledge.constraints = undefined
    }
    return undefined
  }

  private isUsable(binding: Binding, purpose: Purpose): boolean {
    return binding.relation.kind !== "f" && performance.now() >= this.knowledgeOf(binding).restsUntil[purpose]
  }

  private knowledgeOf(binding: Binding): Knowledge {
    if (!this.known.has(binding)) {
      this.known.set(binding, { constraints: undefined, troubles: new Set(), restsUntil: { refusals: 0, locks: 0 } })
    }
    return this.known.get(binding)!
  }
}

type Purpose = keyof Knowledge["restsUntil"]

/** A hint is not worth waiting for a lock, or compiling a plan. */
const briefly = (session: Session, query: Query, setting: string) => {
  const settings = bare(
    system`SELECT set_config('lock_timeout', '2', true), set_config('jit', 'off', true), ${setting}`
  )
  const sql = labelled("looks for rows that would fail or wait", query.sql)
  return Effect.map(session.inOneTransaction([settings, { ...query, sql }]), (results) => results[1])
}

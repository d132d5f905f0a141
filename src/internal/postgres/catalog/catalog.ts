/** Remembers what was read of each table and statement, until it changes. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { Explanation } from "../../../Api.ts"
import { ValidationError } from "../../../Errors.ts"
import type { Subject } from "../../engine/model/call.ts"
import type { Layout } from "../../row/layout.ts"
import type { Outlook } from "../../row/localSettings.ts"
import { Recent } from "../../row/recent.ts"
import type { Command } from "../../row/statements.ts"
import type { TableName } from "../../row/tableName.ts"
import { validating } from "../../row/validating.ts"
import { labelled, type Naming, qualified } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { serverError } from "../connection/sqlstate.ts"
import { allOf } from "../sharing/checksum.ts"
import { type Footprint, readFootprint, sessionSql, unreadFootprint } from "../sharing/footprint.ts"
import { scan } from "../sharing/scan.ts"
import type { Origin } from "../sharing/walk.ts"
import { slowest } from "../sharing/ways.ts"
import {
  type Binding,
  type Draft,
  draftBinding,
  isBinding,
  looksUp,
  needsExpressions,
  type Profile,
  resultsOf
} from "./binding.ts"
import { explain, unrecognisedClause } from "./explanation.ts"
import { isCurrent, isSameDefinition, readRelation, type Relation } from "./relation.ts"
import { draftText, Misfit } from "./textual.ts"
import { Warnings } from "./warnings.ts"

type Reading<A> = Effect.Effect<A, SqlError | ValidationError>

const originOf = (statement: string): Origin => ({ sql: [scan(statement)] })

/** Whatever it gives may be out of date by the time that it is used, so statements check what they rely on. */
export class Catalog {
  private readonly relations = new Recent<string, Relation>()
  /** By origin, so that statements that differ only in their values share one. */
  private readonly profiles = new Recent<string, Profile>()
  private readonly statements = new WeakMap<Command, string>()
  private readonly bindings = new WeakMap<
    Layout | Command,
    { readonly relation: Relation; readonly binding: Binding }
  >()
  /** Simple writes that did not fit their tables when those were last read, and why not. */
  private readonly misfits = new WeakMap<Command, string>()
  private readonly warnings: Warnings
  /** Each outlook has a catalog of its own. */
  private readonly others = new WeakMap<Outlook, Catalog>()
  private readonly outlook: Outlook | undefined
  private readonly batchSafe: ReadonlyArray<TableName>
  readonly naming: Naming

  constructor(naming: Naming, batchSafe: ReadonlyArray<TableName>, outlook?: Outlook, warnings = new Warnings()) {
    this.warnings = warnings
    this.naming = naming
    this.batchSafe = batchSafe
    this.outlook = outlook
  }

  /** What can be had without asking the server. */
  cached(subject: Subject): Profile | undefined {
    if (subject._tag === "Several") return undefined
    if (subject.under !== this.outlook) return this.under(subject.under!).cached(subject)
    if (subject._tag === "Table" || (subject.simple !== undefined && !this.misfits.has(subject))) {
      const binding = this.bindings.get(subject)?.binding ?? this.bindFromMemory(subject)
      if (subject._tag === "Table" || !this.misfits.has(subject)) return binding
    }
    if (!this.statements.has(subject)) this.statements.set(subject, JSON.stringify(originOf(subject.statement)))
    return this.profiles.get(this.statements.get(subject)!)
  }

  /** As it is now: the same object as before, if nothing has changed. The session must have the subject's outlook. */
  current(session: Session, subject: Layout | Command): Reading<Profile> {
    if (subject.under !== this.outlook) return this.under(subject.under!).current(session, subject)
    if (subject._tag === "Table") return this.binding(session, subject)
    const asWritten = () => this.profile(session, originOf(subject.statement))
    if (subject.simple === undefined) return asWritten()
    const binding = Effect.tap(this.binding(session, subject), () => Effect.sync(() => this.misfits.delete(subject)))
    return Effect.catchTag(binding, "ValidationError", ({ message }) => {
      this.misfits.set(subject, message)
      return asWritten()
    })
  }

  /** `profile` is the subject's latest. */
  explain(subject: Subject, profile: Profile): Explanation {
    if (subject._tag !== "Statement" || isBinding(profile)) return explain(profile, undefined)
    if (subject.under !== this.outlook) return this.under(subject.under!).explain(subject, profile)
    return explain(profile, this.misfits.get(subject)?.replace(/\.$/, "") ?? unrecognisedClause(subject.statement))
  }

  /** A statement may have been read before the objects that it names were there, and then nothing watches those. */
  forget(subject: Subject): void {
    if (subject._tag !== "Statement") return
    if (subject.under !== this.outlook) return this.under(subject.under!).forget(subject)
    this.profiles.delete(JSON.stringify(originOf(subject.statement)))
  }

  /** A binding that assumes the worst of the table's code, and so needs only one question. It is for one call. */
  currentShape(session: Session, layout: Layout, rows = 1): Reading<Binding> {
    if (layout.under !== this.outlook) return this.under(layout.under!).currentShape(session, layout, rows)
    // The worst would cost `select` a lock, and these results need to know whether an extension has taken over.
    const returning = resultsOf(layout)
    if (looksUp(layout) || (returning && (rows > 1 || returning.insertedKeys.length > 0))) {
      return this.binding(session, layout)
    }
    return this.relation(session, layout).pipe(
      Effect.flatMap((relation) => validating(() => this.bind(layout, relation, unreadFootprint))),
      Effect.tap((binding) => this.warnings.about(binding))
    )
  }

  private under(outlook: Outlook): Catalog {
    return this.others.get(outlook)
      ?? this.others.set(outlook, new Catalog(this.naming, this.batchSafe, outlook, this.warnings)).get(outlook)!
  }

  private binding(session: Session, subject: Layout | Command): Reading<Binding> {
    return Effect.gen({ self: this }, function*() {
      while (true) {
        const relation = yield* this.relation(session, subject)
        const { origin } = yield* validating(() => this.draft(subject, relation))
        const before = this.profiles.get(JSON.stringify(origin))
        const profile = yield* this.profile(session, origin)
        // A guard watches the footprint, which must therefore be no newer than the relation.
        if (profile === before || relation === (yield* this.relation(session, subject))) {
          return this.bind(subject, relation, profile.footprint)
        }
      }
    }).pipe(
      Effect.tap((binding) => this.warnings.about(binding)),
      Effect.tapErrorTag("ValidationError", () => Effect.sync(() => this.bindings.delete(subject)))
    )
  }

  private relation(session: Session, subject: Layout | Command): Reading<Relation> {
    return Effect.gen({ self: this }, function*() {
      const key = this.keyOf(subject)
      const before = this.relations.get(key)
      if (before !== undefined) {
        if (yield* isCurrent(session, before)) return before
        this.relations.delete(key)
      }
      const read = yield* readRelation(session, this.nameOf(subject), needsExpressions(subject))
      // See `limitedUnder`.
      const relation = this.outlook === undefined ? read : { ...read, session: { ...read.session, mayLock: false } }
      const latest = this.relations.get(key)
      return latest !== undefined && isSameDefinition(latest, relation) ? latest : this.relations.renew(key, relation)
    })
  }

  private profile(session: Session, origin: Origin): Reading<Profile> {
    return Effect.gen({ self: this }, function*() {
      const key = JSON.stringify(origin)
      const before = this.profiles.get(key)
      if (before !== undefined && (yield* stillHolds(session, before.footprint))) return before
      const footprint = limitedUnder(this.outlook, yield* readFootprint(session, origin, this.batchSafe))
      return this.profiles.renew(key, { footprint, limitedBy: slowest(footprint.features) })
    })
  }

  private draft(subject: Layout | Command, relation: Relation): Draft {
    if (subject._tag === "Table") return draftBinding(subject, relation, this.naming)
    try {
      return draftText(subject, relation)
    } catch (thrown) {
      if (!(thrown instanceof Misfit)) throw thrown
      this.misfits.set(subject, thrown.message)
      throw new ValidationError({ message: thrown.message })
    }
  }

  private bindFromMemory(subject: Layout | Command): Binding | undefined {
    if (subject._tag === "Table" && this.warnings.mayConcern(subject)) return undefined
    const relation = this.relations.get(this.keyOf(subject))
    try {
      const profile = relation && this.profiles.get(JSON.stringify(this.draft(subject, relation).origin))
      return profile && this.bind(subject, relation, profile.footprint)
    } catch {
      // Perhaps a migration has added what is missing: `current` will look.
      return undefined
    }
  }

  private bind(subject: Layout | Command, relation: Relation, footprint: Footprint): Binding {
    const known = this.bindings.get(subject)
    if (known?.relation === relation && known.binding.footprint === footprint) return known.binding
    const binding = this.draft(subject, relation).complete(footprint)
    this.bindings.set(subject, { relation, binding })
    return binding
  }

  private keyOf(subject: Layout | Command): string {
    const { name, schema } = this.nameOf(subject)
    return `${qualified(schema, name)} ${needsExpressions(subject)}`
  }

  private nameOf(subject: Layout | Command): TableName {
    if (subject._tag === "Statement") return subject.simple!.table
    const { name, schema } = subject
    return { name: this.naming.toDatabase(name), schema: schema && this.naming.toDatabase(schema) }
  }
}

/** Under an outlook no table can be locked before the snapshot is taken, since `set_config` takes it. */
const limitedUnder = (outlook: Outlook | undefined, footprint: Footprint): Footprint => {
  if (outlook === undefined) return footprint
  const features = new Set(footprint.features)
  if (!outlook.mayShare) features.add("a setting that is not known to be harmless")
  if (footprint.locks.length > 0) features.add("a snapshot that may be older than the table's definition")
  return { ...footprint, features, locks: [], mayLimitLocks: footprint.mayLimitLocks && !outlook.hasTimeout }
}

const stillHolds = (session: Session, footprint: Footprint): Effect.Effect<boolean, SqlError> =>
  session.query({
    sql: labelled(
      "checks for a migration",
      `SELECT ${sessionSql} AS flags, ${
        allOf([...footprint.conditions, footprint.typeCheck?.holds ?? "true"])
      } AS holds`
    ),
    params: []
  }).pipe(
    Effect.map(({ rows }) => rows[0].holds === true && rows[0].flags === footprint.session),
    // The role has lost its right to a catalog.
    Effect.catchIf((error) => serverError(error)?.code === "42501", () => Effect.succeed(false))
  )

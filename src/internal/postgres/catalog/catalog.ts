/** Remembers what was read of each table and statement, until it changes. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Subject } from "../../engine/model/call.ts"
import type { Layout } from "../../row/layout.ts"
import { validating } from "../../row/validating.ts"
import { type Naming, qualified } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { serverError } from "../connection/sqlstate.ts"
import { merge } from "../sharing/checksum.ts"
import { type Footprint, readFootprint, sessionSql, unknownFootprint } from "../sharing/footprint.ts"
import { scan } from "../sharing/scan.ts"
import type { Origin } from "../sharing/walk.ts"
import { slowest } from "../sharing/ways.ts"
import { type Binding, draftBinding, type Profile } from "./binding.ts"
import { currentVersionSql } from "./introspection.ts"
import { readRelation, type Relation, type TableName } from "./relation.ts"

type Reading<A> = Effect.Effect<A, SqlError | ValidationError>

const maxEntries = 1000

const remember = <V>(map: Map<string, V>, key: string, value: V): V => {
  map.delete(key)
  if (map.size >= maxEntries) map.delete(map.keys().next().value!)
  map.set(key, value)
  return value
}

const originOf = (statement: string): Origin => ({ sql: [scan(statement)] })

/** Whatever it gives may be out of date by the time that it is used, so statements check what they rely on. */
export class Catalog {
  private readonly relations = new Map<string, Relation>()
  /** By origin, so that statements that differ only in their values share one. */
  private readonly profiles = new Map<string, Profile>()
  private readonly statements = new Map<string, string>()
  private readonly bindings = new WeakMap<Layout, Binding>()
  private readonly naming: Naming

  constructor(naming: Naming) {
    this.naming = naming
  }

  /** What can be had without asking the server. */
  cached(subject: Subject): Profile | undefined {
    if (typeof subject !== "string") return this.bindings.get(subject) ?? this.bindFromMemory(subject)
    const key = this.statements.get(subject) ?? remember(this.statements, subject, JSON.stringify(originOf(subject)))
    return this.profiles.get(key)
  }

  /** As it is now: the same object as before, if nothing has changed. */
  current(session: Session, subject: Subject): Reading<Profile> {
    return typeof subject === "string" ? this.profile(session, originOf(subject)) : this.binding(session, subject)
  }

  /** A binding that assumes the worst of the table's code, and so needs only one question. */
  currentShape(session: Session, layout: Layout): Reading<Binding> {
    return Effect.flatMap(
      this.relation(session, layout),
      (relation) => validating(() => this.bind(layout, relation, unknownFootprint))
    )
  }

  private binding(session: Session, layout: Layout): Reading<Binding> {
    return Effect.gen({ self: this }, function*() {
      while (true) {
        const relation = yield* this.relation(session, layout)
        const { origin } = yield* validating(() => draftBinding(layout, relation, this.naming))
        const before = this.profiles.get(JSON.stringify(origin))
        const profile = yield* this.profile(session, origin)
        // A guard watches the footprint, which must therefore be no newer than the relation.
        if (profile === before || relation === (yield* this.relation(session, layout))) {
          return this.bind(layout, relation, profile.footprint)
        }
      }
    }).pipe(Effect.tapErrorTag("ValidationError", () => Effect.sync(() => this.bindings.delete(layout))))
  }

  private relation(session: Session, layout: Layout): Reading<Relation> {
    return Effect.gen({ self: this }, function*() {
      const table = this.nameOf(layout)
      const sql = qualified(table.schema, table.name)
      const before = this.relations.get(sql)
      if (before !== undefined) {
        const { rows } = yield* session.query({ sql: currentVersionSql, params: [sql, before.typeOids.map(String)] })
        if (rows[0].version === before.versions.whole) return before
        this.relations.delete(sql)
      }
      const relation = yield* readRelation(session, table)
      const latest = this.relations.get(sql)
      return latest?.versions.whole === relation.versions.whole ? latest : remember(this.relations, sql, relation)
    })
  }

  private profile(session: Session, origin: Origin): Reading<Profile> {
    return Effect.gen({ self: this }, function*() {
      const key = JSON.stringify(origin)
      const before = this.profiles.get(key)
      if (before !== undefined && (yield* stillHolds(session, before.footprint))) return before
      const footprint = yield* readFootprint(session, origin)
      return remember(this.profiles, key, { footprint, limitedBy: slowest(footprint.features) })
    })
  }

  private bindFromMemory(layout: Layout): Binding | undefined {
    const { name, schema } = this.nameOf(layout)
    const relation = this.relations.get(qualified(schema, name))
    try {
      const profile = relation && this.profiles.get(JSON.stringify(draftBinding(layout, relation, this.naming).origin))
      return profile && this.bind(layout, relation, profile.footprint)
    } catch {
      // Perhaps a migration has added what is missing: `current` will look.
      return undefined
    }
  }

  private bind(layout: Layout, relation: Relation, footprint: Footprint): Binding {
    const known = this.bindings.get(layout)
    if (known?.relation === relation && known.footprint === footprint) return known
    const binding = draftBinding(layout, relation, this.naming).complete(footprint)
    this.bindings.set(layout, binding)
    return binding
  }

  private nameOf({ name, schema }: Layout): TableName {
    return { name: this.naming.toDatabase(name), schema: schema && this.naming.toDatabase(schema) }
  }
}

const stillHolds = (session: Session, footprint: Footprint): Effect.Effect<boolean, SqlError> =>
  session.query({
    sql: `SELECT ${sessionSql} AS flags, ${merge(footprint.conditions)} AS holds`,
    params: []
  }).pipe(
    Effect.map(({ rows }) => rows[0].holds === true && rows[0].flags === footprint.session),
    // The role has lost its right to a catalog.
    Effect.catchIf((error) => serverError(error)?.code === "42501", () => Effect.succeed(false))
  )

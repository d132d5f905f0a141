/** Keeps each `Table` bound to the latest definition read from the database. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import type { ValidationError } from "../../../Errors.ts"
import type { Layout } from "../../row/layout.ts"
import { validating } from "../../row/validating.ts"
import { type Naming, qualified } from "../connection/names.ts"
import type { Session } from "../connection/session.ts"
import { bind, type Binding } from "./binding.ts"
import { Catalog, type Relation } from "./catalog.ts"

export class Tables {
  private readonly catalog = new Catalog()
  private readonly bindings = new WeakMap<Layout, Binding>()
  private readonly naming: Naming

  constructor(naming: Naming) {
    this.naming = naming
  }

  /** The binding that can be had without asking the server. It may be out of date. */
  cached(layout: Layout): Binding | undefined {
    const known = this.bindings.get(layout)
    if (known !== undefined) return known
    const { name, schema } = this.nameOf(layout)
    const relation = this.catalog.cached(qualified(schema, name))
    try {
      return relation && this.bind(layout, relation)
    } catch {
      // Perhaps a migration has added what is missing: `current` will look.
      return undefined
    }
  }

  /** The binding as it is now: the same object as before, if the table has not changed. */
  current(session: Session, layout: Layout): Effect.Effect<Binding, SqlError | ValidationError> {
    return this.catalog.current(session, this.nameOf(layout)).pipe(
      Effect.flatMap((relation) => validating(() => this.bind(layout, relation))),
      Effect.tapErrorTag("ValidationError", () => Effect.sync(() => this.bindings.delete(layout)))
    )
  }

  private bind(layout: Layout, relation: Relation): Binding {
    if (this.bindings.get(layout)?.relation !== relation) this.bindings.set(layout, bind(layout, relation, this.naming))
    return this.bindings.get(layout)!
  }

  private nameOf({ name, schema }: Layout) {
    return { name: this.naming.toDatabase(name), schema: schema && this.naming.toDatabase(schema) }
  }
}

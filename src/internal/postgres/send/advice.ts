/** Tells the developer, once for each cause, why some calls are slow. Each method gives `undefined` if there is no news. */
import * as Effect from "effect/Effect"
import type { Subject } from "../../engine/model/call.ts"
import type { Limits } from "../../engine/model/limits.ts"
import { withoutLiterals } from "../../row/tokens.ts"
import type { Profile } from "../catalog/binding.ts"
import type { Catalog } from "../catalog/catalog.ts"
import { wayOf } from "../sharing/ways.ts"

/** An app that writes its values into its SQL has no end of texts. */
const maxMessages = 1000

export class Advice {
  private readonly given = new Set<string>()
  private readonly seen = new WeakMap<Subject, Profile>()
  private readonly mayUnorder: boolean
  private readonly catalog: Catalog

  constructor(catalog: Catalog, { concurrency, ordered }: Limits) {
    this.catalog = catalog
    this.mayUnorder = ordered && concurrency > 1
  }

  /** For a subject whose calls have company, or that the option `tables` names. */
  onSharing(subject: Subject, profile: Profile): Effect.Effect<void> | undefined {
    const { limitedBy } = profile
    if (wayOf(limitedBy) === "statement" || this.seen.get(subject) === profile) return undefined
    this.seen.set(subject, profile)
    const reason = this.catalog.explain(subject, profile).reasons.join(" ")
    if (subject._tag !== "Table" && this.mayUnorder) return this.onSerial(subject, reason)
    const own = wayOf(limitedBy) === "alone" ? "a transaction" : "a statement"
    return this.once(
      `each call ${subject._tag === "Table" ? "on this table" : "with this write"} gets ${own} of its own`,
      subject,
      reason
    )
  }

  /** Ordered calls cannot share their statements or their stages, because of this subject. */
  onSerial(subject: Subject, reason: string): Effect.Effect<void> | undefined {
    const message = "calls with this write run one after another. If they need no order, set the option ordered: false"
    return this.mayUnorder ? this.once(message, subject, reason) : undefined
  }

  private once(message: string, subject: Subject, reason: string): Effect.Effect<void> | undefined {
    const about = subject._tag === "Statement"
      ? { statement: withoutLiterals(subject.statement) }
      : { table: subject._tag === "Table" ? subject.label : "" }
    const key = JSON.stringify([message, about.statement ?? [about.table, reason]])
    if (this.given.size >= maxMessages || this.given.size === this.given.add(key).size) return undefined
    return Effect.annotateLogs(Effect.logInfo(`pg-batcher: ${message}`), { ...about, reason })
  }
}

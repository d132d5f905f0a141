/**
 * Describes where rows go and what comes back. Column types are not part of
 * the description: the batcher reads them from the catalog.
 */
import type * as Option from "effect/Option"
import type * as Schema from "effect/Schema"
import { inserted, makeLayout } from "./internal/row/layout.ts"

declare const Types: unique symbol

/**
 * A table that takes rows of type `Row`. `One` is what `insert` succeeds with,
 * and `Many` what `insertMany` does.
 */
export interface Table<in Row, out One = number, out Many = number> {
  readonly name: string
  readonly schema: string | undefined
  readonly [Types]: (row: Row) => readonly [One, Many]
}

/** Any table, whatever its rows and results. */
export type Any = Table<never, unknown, unknown>

/** The type of the rows that a table takes. */
export type Row<T extends Any> = T extends Table<infer R, unknown, unknown> ? R : never

/** The compiler suggests the row's keys. A key may also be a column that the row leaves to the server. */
type Columns<Key extends string> = ReadonlyArray<Key | (string & {})>

interface OnColumns<Key extends string> {
  readonly target: Columns<Key>
  /** The predicate of a partial index. SQL written by the developer, never user text. */
  readonly targetWhere?: string | undefined
  /** Another name for `targetWhere`. It does not limit the update: `setWhere` does. */
  readonly where?: string | undefined
  readonly constraint?: undefined
  readonly index?: undefined
}

interface ByName {
  readonly target?: undefined
  readonly targetWhere?: undefined
  readonly where?: undefined
}

interface OnConstraint extends ByName {
  readonly constraint: string
  readonly index?: undefined
}

interface OnIndex extends ByName {
  /** The name of a unique index, which may be partial or on expressions. */
  readonly index: string
  readonly constraint?: undefined
}

/** The unique index that decides a conflict: by its columns, by a constraint's name, or by its own. */
export type ConflictTarget = OnColumns<string> | OnConstraint | OnIndex

interface Ignoring {
  readonly ignore: true
  readonly select?: undefined
  readonly update?: undefined
  readonly setWhere?: undefined
}

interface Selecting {
  readonly select: true
  readonly ignore?: undefined
  readonly update?: undefined
  readonly setWhere?: undefined
}

interface Assigning<Key extends string> {
  readonly update: ReadonlyArray<Key> | Readonly<Record<string, string>>
  readonly ignore?: undefined
  readonly select?: undefined
}

interface Updating<Key extends string> extends Assigning<Key> {
  readonly setWhere?: undefined
}

interface UpdatingIf<Key extends string> extends Assigning<Key> {
  /** A condition on the stored row and on `excluded`. SQL written by the developer, never user text. */
  readonly setWhere: string
}

// Interfaces, not intersections, so that the compiler's errors are short and name the missing key.
interface IgnoreAny extends Ignoring, Partial<Record<keyof OnConstraint, undefined>> {}
interface IgnoreOnConstraint extends Ignoring, OnConstraint {}
interface IgnoreOnIndex extends Ignoring, OnIndex {}
interface IgnoreOnTarget<Key extends string> extends Ignoring, OnColumns<Key> {}
interface SelectOnConstraint extends Selecting, OnConstraint {}
interface SelectOnIndex extends Selecting, OnIndex {}
interface SelectOnTarget<Key extends string> extends Selecting, OnColumns<Key> {}
interface UpdateOnConstraint<Key extends string> extends Updating<Key>, OnConstraint {}
interface UpdateOnIndex<Key extends string> extends Updating<Key>, OnIndex {}
interface UpdateOnTarget<Key extends string> extends Updating<Key>, OnColumns<Key> {}
interface UpdateIfOnConstraint<Key extends string> extends UpdatingIf<Key>, OnConstraint {}
interface UpdateIfOnIndex<Key extends string> extends UpdatingIf<Key>, OnIndex {}
interface UpdateIfOnTarget<Key extends string> extends UpdatingIf<Key>, OnColumns<Key> {}

/** Skips a row that conflicts; with no target, on any unique index. */
export type Ignore<Key extends string = string> = IgnoreAny | IgnoreOnConstraint | IgnoreOnIndex | IgnoreOnTarget<Key>

/** Get or create: leaves the stored row as it is, and gives it as the result. */
export type Select<Key extends string = string> = SelectOnConstraint | SelectOnIndex | SelectOnTarget<Key>

/**
 * Updates the stored row: the listed keys take the new row's values, or each
 * column takes an SQL expression (written by the developer, never user text).
 */
export type Update<Key extends string = string> = UpdateOnConstraint<Key> | UpdateOnIndex<Key> | UpdateOnTarget<Key>

/** Updates the stored row if `setWhere` holds, and otherwise skips the new one. */
export type UpdateIf<Key extends string = string> =
  | UpdateIfOnConstraint<Key>
  | UpdateIfOnIndex<Key>
  | UpdateIfOnTarget<Key>

export type OnConflict<Key extends string = string> = Ignore<Key> | Select<Key> | Update<Key> | UpdateIf<Key>

/**
 * A field of `returning`, under any key, that is no column: `true` if the row
 * was inserted, and `false` if it was there.
 *
 * @example
 * ```ts
 * const Tags = Table.make("tags", {
 *   row: Schema.Struct({ name: Schema.String }),
 *   returning: Schema.Struct({ id: Schema.Int, fresh: Table.Inserted }),
 *   onConflict: { target: ["name"], select: true }
 * })
 * ```
 */
export const Inserted: Schema.Boolean = inserted

/** A struct, a class or a `Model` variant that encodes synchronously, without services. */
export type RowSchema = Schema.ConstraintEncoder<object>

/** A struct or a class that decodes synchronously, without services. */
export type ReturningSchema = Schema.ConstraintDecoder<unknown>

export interface Options<S extends RowSchema, R, C> {
  readonly row: S
  readonly returning?: R
  /** The PostgreSQL schema. By default the connection's `search_path` decides. */
  readonly schema?: string | undefined
  readonly onConflict?: C
  /** `"batch"` is your word that the table's AFTER triggers may see other calls' rows, so that calls can share a statement. */
  readonly afterTriggers?: "batch" | undefined
}

/** `C` is inferred through this, but the value is checked against `OnConflict` itself, which shows up unknown keys. */
type Checked<C, Key extends string> = [C] extends [never] ? C : OnConflict<Key> | undefined

type Result<R extends ReturningSchema, C> = C extends { readonly ignore: true } | { readonly setWhere: string }
  ? Option.Option<R["Type"]>
  : R["Type"]

/**
 * Describes a table. Make each one once and reuse it: rows share a statement
 * only when they share a `Table`. Throws a `ValidationError` for options that
 * make no sense on any database.
 *
 * @example
 * ```ts
 * const Members = Table.make("members", {
 *   row: Schema.Struct({ email: Schema.String, name: Schema.String }),
 *   returning: Schema.Struct({ id: Schema.Int }),
 *   onConflict: { target: ["email"], update: ["name"] }
 * })
 * ```
 */
export const make = <
  S extends RowSchema,
  R extends ReturningSchema | undefined = undefined,
  C extends OnConflict<keyof S["Encoded"] & string> | undefined = undefined
>(
  name: string,
  options: Options<S, R, Checked<C, keyof S["Encoded"] & string>>
): R extends ReturningSchema ? Table<S["Type"], Result<R, C>, ReadonlyArray<Result<R, C>>> : Table<S["Type"]> =>
  makeLayout(name, options) as never

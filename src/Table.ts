/**
 * Describes where rows go and what comes back. Column types are not part of
 * the description: the batcher reads them from the catalog.
 */
import type * as Option from "effect/Option"
import type * as Schema from "effect/Schema"
import { makeLayout } from "./internal/row/layout.ts"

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
  readonly where?: string | undefined
  readonly constraint?: undefined
}

interface OnConstraint {
  readonly constraint: string
  readonly target?: undefined
  readonly where?: undefined
}

/** The unique index that decides a conflict: by its columns, or by a constraint's name. */
export type ConflictTarget = OnColumns<string> | OnConstraint

interface Ignoring {
  readonly ignore: true
  readonly update?: undefined
}

interface Updating<Key extends string> {
  readonly update: ReadonlyArray<Key> | Readonly<Record<string, string>>
  readonly ignore?: undefined
}

// Interfaces, not intersections, so that the compiler's errors are short and name the missing key.
interface IgnoreAny extends Ignoring, Partial<Record<keyof OnConstraint, undefined>> {}
interface IgnoreOnConstraint extends Ignoring, OnConstraint {}
interface IgnoreOnTarget<Key extends string> extends Ignoring, OnColumns<Key> {}
interface UpdateOnConstraint<Key extends string> extends Updating<Key>, OnConstraint {}
interface UpdateOnTarget<Key extends string> extends Updating<Key>, OnColumns<Key> {}

/** Skips a row that conflicts; with no target, on any unique index. */
export type Ignore<Key extends string = string> = IgnoreAny | IgnoreOnConstraint | IgnoreOnTarget<Key>

/**
 * Updates the stored row: the listed keys take the new row's values, or each
 * column takes an SQL expression (written by the developer, never user text).
 */
export type Update<Key extends string = string> = UpdateOnConstraint<Key> | UpdateOnTarget<Key>

export type OnConflict<Key extends string = string> = Ignore<Key> | Update<Key>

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
}

/** `C` is inferred through this, but the value is checked against `OnConflict` itself, which shows up unknown keys. */
type Checked<C, Key extends string> = [C] extends [never] ? C : OnConflict<Key> | undefined

type Result<R extends ReturningSchema, C> = C extends { readonly ignore: true } ? Option.Option<R["Type"]> : R["Type"]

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

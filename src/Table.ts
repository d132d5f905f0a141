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

/** The unique index that decides a conflict: by its columns, or by a constraint's name. */
export type ConflictTarget =
  | {
    readonly target: ReadonlyArray<string>
    /** The predicate of a partial index. SQL written by the developer, never user text. */
    readonly where?: string | undefined
    readonly constraint?: undefined
  }
  | { readonly constraint: string; readonly target?: undefined; readonly where?: undefined }

/** Skips a row that conflicts; with no target, on any unique index. */
export type Ignore =
  & { readonly ignore: true; readonly update?: undefined }
  & (ConflictTarget | { readonly target?: undefined; readonly constraint?: undefined; readonly where?: undefined })

/**
 * Updates the stored row: the listed keys take the new row's values, or each
 * column takes an SQL expression (written by the developer, never user text).
 */
export type Update<Key extends string = string> =
  & { readonly update: ReadonlyArray<Key> | Readonly<Record<string, string>>; readonly ignore?: undefined }
  & ConflictTarget

export type OnConflict<Key extends string = string> = Ignore | Update<Key>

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

type Result<R extends ReturningSchema, C> = C extends { readonly ignore: true } ? Option.Option<R["Type"]> : R["Type"]

/**
 * Describes a table. Make each one once and reuse it: rows share a statement
 * only when they share a `Table`. Throws a `ValidationError` for options that
 * make no sense on any database.
 */
export const make = <
  S extends RowSchema,
  R extends ReturningSchema | undefined = undefined,
  C extends OnConflict<keyof S["Encoded"] & string> | undefined = undefined
>(
  name: string,
  options: Options<S, R, C>
): R extends ReturningSchema ? Table<S["Type"], Result<R, C>, ReadonlyArray<Result<R, C>>> : Table<S["Type"]> =>
  makeLayout(name, options) as never

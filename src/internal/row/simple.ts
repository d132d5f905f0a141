/** What is known of a simple write from its text alone. Names are as the server would read them. */

/** Some SQL that names no table. */
export interface Expression {
  /** Its text, cut at each parameter, which stands there as its number. */
  readonly parts: ReadonlyArray<string | number>
  readonly isDefault: boolean
  /** If it is no more than a parameter or a constant, with perhaps a cast to a type of one word. */
  readonly whole:
    | ({ readonly parameter: number } | { readonly constant: string | null }) & { readonly cast?: string }
    | undefined
}

export interface Pair {
  readonly column: string
  readonly value: Expression
}

export interface OnConflict {
  /** The SQL between ON CONFLICT and DO. */
  readonly clause: string
  readonly columns: ReadonlyArray<string> | undefined
  readonly constraint: string | undefined
  readonly isPartial: boolean
  readonly updates: boolean
}

export interface SimpleWrite {
  readonly event: "insert" | "update" | "delete"
  readonly table: { readonly schema: string | undefined; readonly name: string }
  /** The SQL of the table with its alias, and the SQL by which the statement refers to it. */
  readonly target: string
  readonly reference: string
  /** An INSERT's list of columns, if it has one, its OVERRIDING clause, and its rows. */
  readonly columns: ReadonlyArray<string> | undefined
  readonly overriding: string
  readonly tuples: ReadonlyArray<ReadonlyArray<Expression>>
  readonly onConflict: OnConflict | undefined
  /** The SET and the WHERE of an UPDATE, a DELETE or a DO UPDATE. */
  readonly assignments: ReadonlyArray<Pair>
  readonly condition: Expression | undefined
  /** The columns that the condition holds only if they equal a whole value. */
  readonly equalities: ReadonlyArray<Pair>
  /** The SQL of each item. */
  readonly returning: ReadonlyArray<string> | undefined
  /** How often each parameter is used, from `$1` on. */
  readonly uses: ReadonlyArray<number>
}

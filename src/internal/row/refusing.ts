/** What the checks of options have in common. */

export type Refuse = (field: string, expected: string) => never

export const isName = (value: unknown): value is string =>
  typeof value === "string" && value !== "" && !value.includes("\0") && value.isWellFormed()

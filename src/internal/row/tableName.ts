export interface TableName {
  readonly schema: string | undefined
  readonly name: string
}

const part = String.raw`("(?:[^"]|"")+"|[^."]+)`
const unquote = (name?: string) => name?.startsWith(`"`) ? name.slice(1, -1).replaceAll(`""`, `"`) : name

/** Reads NAME or SCHEMA.NAME, as spelt in the database. A part with a dot in it goes in double quotes. */
export const parseTableName = (text: string): TableName => {
  const [, schema, name = text] = new RegExp(`^(?:${part}\\.)?${part}$`).exec(text)?.map(unquote) ?? []
  return { schema, name }
}

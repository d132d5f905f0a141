/** Everything that the command prints passes through here. */
import type * as Console from "effect/Console"

/** `password=COLUMN` is advice on --map. */
const withoutPasswords = (text: string): string =>
  text.replace(/(postgres\w*:\/\/[^\s:/@]*:)\S*@/gi, "$1***@")
    .replace(/(\bpassword=)(?!COLUMN["'])[^\s&"]+/gi, "$1***")

/** The characters that could drive a terminal or reorder what it shows. */
const unprintable = /[\p{Cc}\p{Cs}\u2028-\u202e\u2066-\u2069]/gu

/** The escapes are valid JSON. */
const spelledOut = (text: string): string =>
  text.replace(
    unprintable,
    (char) =>
      "\t\n\r".includes(char)
        ? JSON.stringify(char).slice(1, -1)
        : `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`
  )

const printable = (text: string): string => spelledOut(withoutPasswords(text))

export const printsAsItIs = (text: string): boolean => printable(text) === text

export const say = (line = ""): void => void process.stdout.write(`${printable(line)}\n`)

/** Each string is masked by itself, since a mask over the document could cut into its syntax. */
export const sayJson = (document: object): void => {
  const json = JSON.stringify(document, (_, value) => typeof value === "string" ? withoutPasswords(value) : value)
  process.stdout.write(`${spelledOut(json)}\n`)
}

/** Quotes a flag's value, so that a shell reads it as this text once it has been printed and pasted. */
export const shellWord = (text: string): string => {
  const word = /^[\p{L}\p{N} #',.:=_-]*$/u.test(text) ? `"${text}"` : `'${text.replaceAll("'", `'\\''`)}'`
  if (printsAsItIs(word)) return word
  return `$'${text.replace(/[^\w ]/gu, (char) => Buffer.from(char).toString("hex").replace(/../g, "\\x$&"))}'`
}

const clearLine = "\r\x1b[K"

export const warn = (line: string): void =>
  void process.stderr.write(`${process.stderr.isTTY ? clearLine : ""}${printable(line)}\n`)

/** Replaces the line that the cursor is on. */
export const redraw = (line: string): void =>
  void process.stderr.write(clearLine + printable(line).slice(0, (process.stderr.columns || 80) - 1))

/** For the argument parser, whose messages echo what was typed. */
export const maskingConsole: Console.Console = {
  ...console,
  log: (...parts: ReadonlyArray<unknown>) => console.log(withoutPasswords(parts.join(" "))),
  error: (...parts: ReadonlyArray<unknown>) => console.error(withoutPasswords(parts.join(" ")))
}

export const grouped = (count: number): string => String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ",")

export const excerpt = (text: string, length = 60): string => text.length > length ? `${text.slice(0, length)}…` : text

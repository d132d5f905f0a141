/** Reads a number as people write it, and gives it as PostgreSQL does. Digits are never rounded. */
import { AmbiguousCell, BadCell, type Conventions, type DecimalMark } from "./conventions.ts"

const plainInteger = /^-?\d+$/
const plainDecimal = /^-?\d+\.\d+$/

/** Thousands in groups of three, or of two and then three as in India. */
const pattern = (group: string, mark: string) =>
  new RegExp(
    `^([1-9]\\d{0,2}(?:${group}\\d{3})+|[1-9]\\d?(?:${group}\\d{2})+${group}\\d{3}|\\d*)(?:${mark}(\\d*))?(e[+-]?\\d+)?$`,
    "i"
  )

const patterns = { point: pattern("[, '’]", "\\."), comma: pattern("[. '’]", ",") }

export const readNumber = (cell: string, isInteger: boolean, conventions: Conventions): string => {
  if (plainInteger.test(cell)) return cell
  if (!isInteger && conventions.decimal.chosen === "point" && plainDecimal.test(cell)) return cell
  if (/^[+-]?(nan|inf|infinity)$/i.test(cell)) return cell

  const [sign, digits] = splitSign(cell)
  const [point, comma] = [readAs("point", digits), readAs("comma", digits)]
  const number = point === comma ? point : chooseMark(point, comma, isInteger, conventions) === "point" ? point : comma
  if (number === undefined) {
    const mark = conventions.decimal.chosen
    throw new BadCell(point === comma ? "is not a number" : `is not a number with a decimal ${mark} (see --decimal)`)
  }
  return sign + (isInteger ? wholeNumber(number) : number)
}

const splitSign = (cell: string): readonly [sign: string, digits: string] => {
  const text = cell.replace(/[\uff01-\uff5e]|\s/g, (char) => char.normalize("NFKC")).replace(/[−–]/g, "-")
  const negative = /^\((.*)\)$|^-(.*)$|^(.*)-$/.exec(text)
  return negative === null ? ["", text.replace(/^\+/, "")] : ["-", negative[1] ?? negative[2] ?? negative[3]]
}

const readAs = (mark: DecimalMark, text: string): string | undefined => {
  const [, whole, fraction = "", exponent = ""] = patterns[mark].exec(text) ?? []
  if (whole === undefined || whole + fraction === "" || new Set(whole.replace(/\d/g, "")).size > 1) return undefined
  return `${whole.replace(/\D/g, "") || "0"}${fraction && `.${fraction}`}${exponent}`
}

const chooseMark = (
  point: string | undefined,
  comma: string | undefined,
  isInteger: boolean,
  { decimal, delimiter }: Conventions
): DecimalMark => {
  if (decimal.chosen !== undefined) return decimal.chosen
  if (point === undefined || comma === undefined) {
    const only = point === undefined ? "comma" : "point"
    // A fraction in an integer column is a bad cell, and shows nothing.
    if (!isInteger || !/\.\d*[1-9]/.test(point ?? comma!)) decimal.witness(only)
    return only
  }
  // 1.234 or 1,234. A semicolon is the delimiter of those who write decimal commas.
  decimal.ask()
  const usual = delimiter === ";" ? "comma" : "point"
  const isFraction = (usual === "point" ? point : comma).includes(".")
  if (delimiter === "," && isFraction) decimal.witness("point")
  if (decimal.allows(usual) && (isFraction ? usual === "point" && !(isInteger && /\.0+$/.test(point)) : isInteger)) {
    return usual
  }
  throw new AmbiguousCell(`could be ${point} or ${comma}. Say which with --decimal point or --decimal comma`)
}

/** Also takes 12.0 and 1.2e3. */
export const wholeNumber = (number: string): string => {
  const [, sign, whole, fraction = "", exponent = "0"] = /^(-?)(\d+)(?:\.(\d+))?(?:e([+-]?\d+))?$/i.exec(number)!
  const length = Math.max(0, whole.length + Number(exponent))
  if (length > 1000) throw new BadCell("is too large")
  const digits = (whole + fraction).padEnd(length, "0")
  if (/[1-9]/.test(digits.slice(length))) throw new BadCell("is not a whole number")
  return sign + (digits.slice(0, length) || "0")
}

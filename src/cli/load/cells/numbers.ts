/** Reads a number as people write it, and gives it as PostgreSQL does. Digits are never rounded. */
import { AmbiguousCell, BadCell, type Conventions, type DecimalMark } from "./conventions.ts"

const plainInteger = /^-?\d+$/
/** Not with three decimals, which could be thousands. */
const plainDecimal = /^-?\d+\.(?:\d\d?|\d{4,})$/

/** Thousands in groups of three, or of two and then three as in India. */
const pattern = (group: string, mark: string) =>
  new RegExp(
    `^([1-9]\\d{0,2}(?:${group}\\d{3})+|[1-9]\\d?(?:${group}\\d{2})+${group}\\d{3}|\\d*)(?:${mark}(\\d*))?(e[+-]?\\d+)?$`,
    "i"
  )

const patterns = { point: pattern("[, '’]", "\\."), comma: pattern("[. '’]", ",") }

export const numberReader = (column: string, isInteger: boolean, conventions: Conventions) => {
  const decimal = conventions.decimalOf(column)

  const onlyReading = (mark: DecimalMark, number: string): string => {
    // A fraction in an integer column is a bad cell, and shows nothing.
    const whole = isInteger ? wholeNumber(number) : number
    if (decimal.accepts(mark)) return whole
    throw new BadCell(`is not a number with a decimal ${decimal.fixed} (see --decimal)`)
  }

  /** For 1.234 and 1,234, which are each a fraction with one mark and thousands with the other. */
  const chooseMark = (readings: Record<DecimalMark, string>): DecimalMark | undefined => {
    const { decimal: elsewhere, delimiter } = conventions
    const usual = delimiter === ";" ? "comma" : "point"
    const isFraction = readings[usual].includes(".")
    // Where commas separate the cells, such a number is itself a sign of decimal points.
    if (isFraction && (delimiter === "," || delimiter === undefined)) decimal.accepts("point")
    // As thousands, it is a whole number, which is all that the column can hold.
    if (isInteger && elsewhere !== undefined && !readings[elsewhere].includes(".")) return decimal.choose(elsewhere)
    const isPlausible = isInteger ? !isFraction : isFraction && usual === "point"
    return decimal.choose((elsewhere === undefined ? isPlausible : elsewhere === usual) ? usual : undefined)
  }

  const eitherReading = (readings: Record<DecimalMark, string>): string => {
    const mark = decimal.fixed ?? chooseMark(readings)
    if (mark !== undefined) return isInteger ? wholeNumber(readings[mark]) : readings[mark]
    if (conventions.looking) return readings.point
    throw new AmbiguousCell(
      `could be ${readings.point} or ${readings.comma}. Say which with --decimal point or --decimal comma`
    )
  }

  return (cell: string): string => {
    if (plainInteger.test(cell)) return cell
    if (plainDecimal.test(cell)) return onlyReading("point", cell)
    if (cell.length > 10_000 || /^[+-]?(nan|inf|infinity)$/i.test(cell)) return cell
    if (isInteger && /^\d\.\d{1,5}E\+(1[1-9])$/.test(cell)) {
      throw new BadCell("has lost digits to a spreadsheet; format the column as text and export it again")
    }
    const [sign, digits] = splitSign(cell)
    const [point, comma] = [readAs("point", digits), readAs("comma", digits)]
    if (point === undefined && comma === undefined) throw new BadCell("is not a number")
    if (point === undefined) return sign + onlyReading("comma", comma!)
    if (comma === undefined) return sign + onlyReading("point", point)
    return sign + (point !== comma ? eitherReading({ point, comma }) : isInteger ? wholeNumber(point) : point)
  }
}

/** A sign may stand on either side of a currency's symbol, and spaces may follow or precede each. */
const splitSign = (cell: string): readonly [sign: string, digits: string] => {
  const text = cell.replace(/[\uff01-\uff5e]|\s/g, (char) => char.normalize("NFKC")).replace(/[−–]/g, "-")
    .replace(/^([-+(]? *)[$€£¥]|[$€£¥]( *[-)]?)$/, "$1$2").trim()
  const negative = /^\((.*)\)$|^-(.*)$|^(.*)-$/.exec(text)
  const digits = negative === null ? text.replace(/^\+/, "") : negative[1] ?? negative[2] ?? negative[3]
  return [negative === null ? "" : "-", digits.trim()]
}

const readAs = (mark: DecimalMark, text: string): string | undefined => {
  const [, whole, fraction = "", exponent = ""] = patterns[mark].exec(text) ?? []
  if (whole === undefined || whole + fraction === "" || new Set(whole.replace(/\d/g, "")).size > 1) return undefined
  return `${whole.replace(/\D/g, "") || "0"}${fraction && `.${fraction}`}${exponent}`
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

/** Rewrites a date in ISO order, so that the server's DateStyle never gets to guess. */
import { AmbiguousCell, BadCell, type Conventions, type DateOrder } from "./conventions.ts"

const plainIso = /^\d{4,}-\d\d-\d\d(?:[T ](?!\d\d?\.)[\d:.]+(?:Z|[+-][\d:]+)?)?(?: BC)?$/
/** As C's `ctime` and the `date` command write it, with the year last. */
const yearLast = /^([a-z]{3} \d\d?) (\d\d:.*) (\d{4})$/i
const months = "january february march april may june july august september october november december".split(" ")
const weekday = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +/i
const time = String.raw`(?:(?:[T:]|-(?=\d\d\.)|,? (?:at )?)(\d{1,2}(?::|\.\d\d| ?[AaPp][Mm]\b).*))?$`
const numeric = new RegExp(String.raw`^(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?${time}`)
const compact = /^(\d{4})(\d\d)(\d\d)(?:[T ](\d.*))?$/
const dayFirst = new RegExp(
  String.raw`^(\d{1,2})(?:st|nd|rd|th|\.)?[-/ ]?([a-z]{3,9})\.?,?[-/ ]?(\d{4}|\d\d)${time}`,
  "i"
)
const monthFirst = new RegExp(String.raw`^([a-z]{3,9})\.?[-/ ](\d{1,2})(?:st|nd|rd|th)?,?[-/ ](\d{4}|\d\d)${time}`, "i")

type Parts = readonly [year: string, month: string, day: string]

export const readDate = (cell: string, conventions: Conventions): string => {
  if (plainIso.test(cell) || /^[+-]?infinity$/i.test(cell)) return cell
  // The patterns below take more than linear time.
  if (cell.length > 200) throw new BadCell("is not a date")
  const text = cell.replace(/\s+/g, " ").replace(weekday, "").replace(yearLast, "$1 $3 $2")
  const [parts, clock] = splitDate(text, conventions)
  const date = isoDate(parts)
  if (date === undefined) throw new BadCell("is not a date in the calendar")
  return clock === undefined ? date : `${date} ${readClock(clock)}`
}

const readClock = (clock: string): string =>
  clock
    .replace(/^(\d\d?)(?= ?[ap]m\b)/i, "$1:00")
    // Oracle and Db2 put dots between the parts.
    .replace(
      /^(\d\d?)\.(\d\d)(?:\.(\d\d))?(?!\d)/,
      (_, hours, minutes, seconds = "00") => `${hours}:${minutes}:${seconds}`
    )
    .replace(/^(\d\d)(\d\d)(\d\d)/, "$1:$2:$3")
    .replace(/(?<=:\d\d),(?=\d)/, ".")
    // To PostgreSQL, GMT+2 is two hours behind. To everyone who writes it, it is ahead.
    .replace(/(?:GMT|UTC) ?(?=[+-])/i, "")
    .replace(/ \(.*\)$/, "")
    // Go, Java and Temporal name the zone after its offset, which says all.
    .replace(
      /(?<=\dZ|[+-]\d\d(?::?\d\d)?)(?:\[[^\]=]+\]| (?![AP]M|BC|AD)[A-Z]{3,5}| [+-]\d{2,4})(?: m=[+-][\d.]+)?$/,
      ""
    )
    .replace(/\[([\w/]+)\]$/, " $1")
    .replace(
      /^(0?\d|1[0-2])(:[\d:.]+) ?([ap])m\b/i,
      (_, hours, rest, half) => `${hours % 12 + (/p/i.test(half) ? 12 : 0)}${rest}`
    )

const inUtcAlready = /^(?:[+-]?infinity|[\d-]+(?:[T ][\d:.]+ ?(?:[ap]m)? ?(?:Z|UTC|GMT)?)?(?: BC)?)$/i
const withOffset =
  /^(\d{4})-(\d\d)-(\d\d)[T ]([01]?\d|2[0-3]):([0-5]\d)(:\d\d(?:\.\d+)?)? ?([+-])(0?\d|1[0-5]):?([0-5]\d)?$/

/** `timestamp` would drop a time zone unseen. Like a `Date`, a cell that has an offset is read in UTC. */
export const inUtc = (timestamp: string): string => {
  if (inUtcAlready.test(timestamp)) return timestamp
  const found = withOffset.exec(timestamp)
  const date = found === null ? undefined : isoDate([found[1], found[2], found[3]])
  if (found === null || date === undefined) {
    throw new BadCell("is not a time that a column without a time zone can hold; write it as 2025-03-09 14:30+02:00")
  }
  const [hours, minutes, seconds = "", sign, offsetHours, offsetMinutes = "0"] = found.slice(4)
  const offset = Number(`${sign}1`) * (Number(offsetHours) * 60 + Number(offsetMinutes))
  const instant = Date.parse(date) + (Number(hours) * 60 + Number(minutes) - offset) * 60_000
  return new Date(instant).toISOString().slice(0, -8) + seconds
}

const splitDate = (text: string, conventions: Conventions): readonly [Parts, clock: string | undefined] => {
  let found = numeric.exec(text)
  if (found !== null) return [ordered(found[1], found[3], found[4], found[2], conventions), found[5]]
  if ((found = compact.exec(text)) !== null) return [[found[1], found[2], found[3]], found[4]]
  if ((found = dayFirst.exec(text)) !== null) return [[found[3], monthNumber(found[2]), found[1]], found[4]]
  if ((found = monthFirst.exec(text)) !== null) return [[found[3], monthNumber(found[1]), found[2]], found[4]]
  throw new BadCell(
    /^\d{5}([.,]\d+)?$/.test(text)
      ? "looks like a spreadsheet's serial number; format the column as dates and export it again"
      : "is not a date"
  )
}

const monthNumber = (name: string): string =>
  String(months.findIndex((month) => month.startsWith(name.toLowerCase())) + 1)

const ordered = (a: string, b: string, c: string, separator: string, conventions: Conventions): Parts => {
  const readings: Record<DateOrder, Parts> = { dmy: [c, b, a], mdy: [c, a, b], ymd: [a, b, c] }
  if (a.length > 2) return readings.ymd
  const dateOrder = conventions.dateOrderOf(separator)
  const inOrder = (order: DateOrder): Parts => {
    if (isoDate(readings[order]) !== undefined) return readings[order]
    throw new BadCell(`is not a date in ${order} order (see --date-order)`)
  }
  if (dateOrder.fixed !== undefined) return inOrder(dateOrder.fixed)

  const orders: Array<DateOrder> = separator === "-" ? ["dmy", "mdy", "ymd"] : ["dmy", "mdy"]
  const inEach = orders.map((order) => isoDate(readings[order]))
  const possible = orders.filter((_, i) => inEach[i] !== undefined)
  if (possible.length === 1) dateOrder.accepts(possible[0])
  const dates = new Set(inEach.filter(Boolean))
  if (dates.size <= 1) return readings[possible[0] ?? "dmy"]
  // No country writes the month first with dots.
  const chosen = dateOrder.choose(separator === "." ? "dmy" : undefined)
  if (chosen !== undefined) return inOrder(chosen)
  // A look ahead keeps no value, and may meet millions of these.
  if (conventions.looking) return readings[possible[0]]
  const flags = possible.map((order) => `--date-order ${order}`)
  throw new AmbiguousCell(`could be ${[...dates].join(" or ")}. Say which with ${flags.join(" or ")}`)
}

/** A year of two digits is from 1970 to 2069, as in PostgreSQL. */
const isoDate = ([year, month, day]: Parts): string | undefined => {
  if ((year.length !== 2 && year.length !== 4) || day.length > 2) return undefined
  const fullYear = year.length === 4 ? year : `${Number(year) < 70 ? 20 : 19}${year}`
  const date = `${fullYear}-${month.padStart(2, "0")}-${day.padStart(2, "0")}`
  return new Date(Date.parse(date)).getUTCDate() === Number(day) ? date : undefined
}

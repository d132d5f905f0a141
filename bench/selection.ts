/** Which results the report singles out, and what they are held to. */
import { direct } from "./rivals.ts"

/** For a kind of work and a rival, the least that the first writer's rate should be, as a multiple of the rival's. */
export const targets: Readonly<Record<string, Readonly<Record<string, number>>>> = {
  "1 caller": { [direct]: 0.9 },
  "1,024 callers": { DataLoader: 1, SqlResolver: 1.7 },
  "sql tag, 1": { "plain client": 0.85 },
  "sql tag, 8": { "plain client": 1.3 },
  "sql tag, 1,024": { "plain client": 6 },
  "NOTIFY trigger": { [direct]: 15 },
  "365 partitions": { [direct]: 1.3 },
  "1,000 partitions": { [direct]: 1.3 },
  "trigger to 365 partitions": { [direct]: 0.85 }
}

export type Pairing = readonly [title: string, callers: number, work: string, rival: string]

const insert = "Insert through a `Table`"
const tag = "Insert through the `sql` tag"

export const headlines: ReadonlyArray<Pairing> = [
  [insert, 1, "1 caller", direct],
  [insert, 8, "8 callers", direct],
  [insert, 1024, "1,024 callers", direct],
  [insert, 1024, "1,024 callers", "SqlResolver"],
  [insert, 1024, "1,024 callers", "DataLoader"],
  [tag, 1, "sql tag, 1", "plain client"],
  [tag, 8, "sql tag, 8", "plain client"],
  [tag, 1024, "sql tag, 1,024", "plain client"],
  ["UPDATE by key", 1024, "UPDATE by key, 1,024", "direct"],
  ["An order, its lines and an outbox row", 1024, "orders", "a transaction each"],
  ["Inserts, a tenth of them duplicates", 8, "10% duplicates, 8", direct],
  ["Inserts, a tenth of them duplicates", 1024, "10% duplicates", direct]
]

/** Those whose cost to the server is shown. */
export const gains: ReadonlyArray<Pairing> = [
  [insert, 1, "1 caller", direct],
  [insert, 8, "8 callers", direct],
  [insert, 64, "64 callers", direct],
  [insert, 1024, "1,024 callers", direct],
  [tag, 1024, "sql tag, 1,024", "plain client"],
  ["UPDATE by key", 1024, "UPDATE by key, 1,024", "direct"]
]

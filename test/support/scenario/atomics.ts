/**
 * Calls of `atomic`. A stage is a pure function from the results of the stage before it to its writes, so the batcher
 * and the oracle go the same way only if they are told the same.
 */
import { Schema } from "effect"
import { Table, Write } from "effect-pg-batcher"
import { range } from "../calls.ts"
import { executeCall } from "./executes.ts"
import { currentOrg } from "./features.ts"
import { insertCall } from "./inserts.ts"
import { asQuery, queryCall } from "./queries.ts"
import { textCall } from "./texts.ts"
import { startSequence } from "./types.ts"

const failWith = (code) => {
  throw Object.assign(new Error(code), { codes: [code] })
}

const asAtomic = (stages) => ({
  label: `atomic(${stages.map(({ label }) => `\n      ${label}`).join(", then")})`,
  uses: stages.flatMap(({ uses = [] }) => uses),
  isAtomic: true,
  plain: async (query) => {
    const all = []
    for (const { writes } of stages) {
      const results = []
      for (const write of writes(all.at(-1))) results.push((await write.plain(query))[0])
      if (results.includes("ResultUnavailable")) failWith("ResultUnavailable")
      all.push(results)
    }
    return [stages.map(({ hides }, i) => hides ? null : all[i])]
  },
  batched: (batcher, tableFor) => {
    if (stages.length % 2 === 1) {
      return batcher.atomic(Write.gen(function*() {
        const all = []
        for (const { writes } of stages) {
          all.push(yield* Write.all(writes(all.at(-1)).map(({ write }) => write(tableFor))))
        }
        return stages.map(({ hides }, i) => hides ? null : all[i])
      }))
    }
    const from = (i, previous) => {
      const stage = Write.all(stages[i].writes(previous).map(({ write }) => write(tableFor)))
      const shown = (results) => stages[i].hides ? null : results
      return i === stages.length - 1
        ? Write.map(stage, (results) => [shown(results)])
        : Write.flatMap(stage, (results) => Write.map(from(i + 1, results), (later) => [shown(results), ...later]))
    }
    return batcher.atomic(from(0))
  }
})

const stageOf = (writes) => ({
  label: `[${writes.map(({ label }) => label).join(", ")}]`,
  uses: writes.flatMap(({ use }) => use ?? []),
  writes: () => writes
})

const someWrites = (world, uses) => {
  const usual = world.hasTexts ? textCall : insertCall
  const kinds = world.pick([[usual], [usual, insertCall], [usual, insertCall, executeCall, queryCall]])
  const writes = range(world.pick([1, 1, 2, 3])).map(() => world.pick(kinds)(world, world.pick(uses), true))
  return stageOf(writes)
}

const parityOf = (results) => [...JSON.stringify(results)].reduce((sum, letter) => sum + letter.charCodeAt(0), 0) % 2

const branching = (world, uses) => {
  const branches = [someWrites(world, uses), someWrites(world, uses)]
  return {
    label: `by the results, ${branches.map(({ label }) => label).join(" or ")}`,
    uses: branches.flatMap(({ uses }) => uses),
    writes: (previous) => branches[parityOf(previous)].writes()
  }
}

const readThenWrite = (world, uses) => {
  const [{ table: source }, { table }] = [world.pick(uses), world.pick(uses)]
  const [text, id] = world.pick([
    () => [`UPDATE ${table.name} SET n = $2 WHERE id = $1 RETURNING n::text AS value`, world.int(table.nextId + 1)],
    () => [`INSERT INTO ${table.name} (id, n) VALUES ($1, $2) RETURNING n::text AS value`, table.nextId++]
  ].slice(table.uniqueId ? 0 : 1))()
  return [
    stageOf([asQuery(`SELECT (count(*) + coalesce(sum(n), 0))::text AS value FROM ${source.name}`, [])]),
    { label: `[query("${text}", [${id}, that % 8])]`, writes: ([[read]]) => [asQuery(text, [id, read % 8])] }
  ]
}

const Heads = Table.make("heads", {
  row: Schema.Struct({ id: Schema.Int }),
  returning: Schema.Struct({ s: Schema.Int })
})
const Parts = Table.make("parts", { row: Schema.Struct({ s: Schema.Int, id: Schema.Int, n: Schema.Int }) })

/** A parent whose key the server makes. Sequence values are not compared, so each part also has the `id` of its head. */
export const orderTables = ({ chance, next, pick }) => [
  `CREATE TABLE heads (s serial PRIMARY KEY, id int, org text DEFAULT ${currentOrg}, UNIQUE (s, id)); `
  + startSequence("'heads_s_seq'", next()),
  `CREATE TABLE parts (s int, id int, n int CHECK (n <> 7), org text DEFAULT ${currentOrg}, FOREIGN KEY ${
    pick(["(s) REFERENCES heads", "(s, id) REFERENCES heads (s, id)"])
  }${chance(0.3) ? " INITIALLY DEFERRED" : ""})`
]

const order = ({ chance, faults, int, next }) => {
  const id = next()
  const ns = range(1 + int(3)).map(() => chance(faults) ? 7 : int(7))
  const head = {
    plain: async (query) => [Number((await query("INSERT INTO heads (id) VALUES ($1) RETURNING s", [id])).rows[0].s)],
    write: () => Write.map(Write.insert(Heads, { id }), ({ s }) => s)
  }
  const parts = (s) => ({
    plain: async (query) => {
      for (const n of ns) await query("INSERT INTO parts (s, id, n) VALUES ($1, $2, $3)", [s, id, n])
      return [ns.length]
    },
    write: () => Write.insertMany(Parts, ns.map((n) => ({ s, id, n })))
  })
  return [
    { label: `head ${id}`, hides: true, writes: () => [head] },
    { label: `its parts ${ns}`, writes: ([s]) => [parts(s)] }
  ]
}

const failing = (label, code, write) => stageOf([{ label, plain: () => failWith(code), write }])

const flaws = [
  failing("a row that fails its schema", "ValidationError", () => Write.insert(Heads, { id: "x" })),
  failing("Write.fail", "Declined", () => Write.fail({ _tag: "Declined" })),
  failing("a throw", "defect: thrown", () => {
    throw "thrown"
  })
]

const withFlaw = (world, stages) =>
  world.chance(0.15) ? stages.toSpliced(1 + world.int(stages.length), 0, world.pick(flaws)) : stages

/**
 * With several lanes, a call that steps aside keeps its place only for the ordered writes that it has reached. So there,
 * a call that later ones could notice is either one stage of such writes, or `isLast` in its round.
 */
export const atomicCall = (world, _use, _isPart, { isLast, uses }) => {
  const { chance, int, options, pick } = world
  if (chance(0.25)) {
    const stages = order(world)
    return asAtomic(chance(0.15) ? [...stages, pick(flaws)] : stages)
  }
  if (options.concurrency > 1 && !isLast) {
    const ordered = (use) =>
      pick(
        world.hasTexts && chance(0.7)
          ? [textCall]
          : use.onConflict
          ? [insertCall, insertCall, queryCall]
          : [executeCall, queryCall]
      )
    return asAtomic([stageOf(range(1 + int(3)).map(() => pick(uses)).map((use) => ordered(use)(world, use, true)))])
  }
  const later = () => pick([someWrites, branching])(world, uses)
  const first = chance(0.25) ? readThenWrite(world, uses) : [someWrites(world, uses)]
  const rest = withFlaw(world, [first.pop(), ...range(pick([0, 1, 1, 2])).map(later)])
  return asAtomic([...first, ...rest])
}

/** For one lane only. */
export const tangledCall = (world, _use, _isPart, { uses }) => {
  const inserts = () =>
    stageOf(
      range(world.pick([1, 1, 2])).map(() =>
        (world.hasTexts && world.chance(0.6) ? textCall : insertCall)(world, world.pick(uses), true)
      )
    )
  return asAtomic(withFlaw(world, range(world.pick([1, 2, 2, 3])).map(inserts)))
}

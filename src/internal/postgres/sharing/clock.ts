/**
 * Calls that share a transaction share `now()`. That may show as equal timestamps, but it must decide nothing: with
 * `now()` in a key, the second call's row would conflict with the first's, and be ignored.
 *
 * So this finds the columns that a write may stamp with the clock, and those that it tests, as a conflict's key or in a
 * condition. A key that raises an error is no concern, since each call is then tried alone.
 */
import { comparesWholeRows } from "./functions.ts"
import { bit, type Objects, type RelationFacts, type TriggerFacts } from "./objects.ts"
import { rowChangesOfTrigger } from "./rowChanges.ts"
import { bodyOf, type Scan } from "./scan.ts"
import { callOf, columnsIn, hasWrite, relationsIn, type Tree, valuesIn } from "./trees.ts"
import { membersOf, type Origin, Walk } from "./walk.ts"

export interface ClockUse {
  /** Columns, each as its table's OID and its name. */
  readonly stamps: ReadonlySet<string>
  readonly tests: ReadonlySet<string>
  /** One call of this write could notice the clock in another's row. */
  readonly decides: boolean
  /** It could, but only if both have the same key: the second update would seem to change nothing. */
  readonly decidesRepeats: boolean
  /**
   * The columns of the origin's table that decide its conflicts, and that hold the clock only if a row leaves them to
   * their default or says "now". For each, whether the default is the clock.
   */
  readonly inputs: ReadonlyMap<string, boolean>
}

export const noClockUse: ClockUse = {
  stamps: new Set(),
  tests: new Set(),
  decides: false,
  decidesRepeats: false,
  inputs: new Map()
}

export const testsAnyOf = ({ tests }: ClockUse, stamps: ReadonlySet<string>): boolean =>
  [...tests].some((column) => stamps.has(column))

export const clockUseOf = (walk: Walk, objects: Objects, origin: Origin): ClockUse => {
  const { statement, table } = origin
  if (statement === undefined) return new Survey(walk, objects, origin)
  // A simple write is read like any other statement, under a name that can only mean its table.
  const relationsNamed = new Map(objects.relationsNamed).set("", [table!.oid])
  return new Survey(
    walk,
    { ...objects, relationsNamed },
    { sql: [{ ...statement, names: ["", ...statement.names], targets: [""] }] }
  )
}

type Columns = (facts: RelationFacts) => ReadonlyArray<string>

const timeColumns: Columns = ({ columns }) => columns.flatMap(({ kind, name }) => kind === "time" ? name : [])

const namesOf = ({ columns }: RelationFacts, numbers: ReadonlyArray<number>): ReadonlyArray<string> =>
  columns.flatMap(({ name, number }) => numbers.includes(number) ? name : [])

/** With the columns that they are generated from. */
const withSources = (facts: RelationFacts, names: ReadonlyArray<string>): ReadonlyArray<string> => [
  ...names,
  ...facts.defaults.flatMap(({ column, tree }) => names.includes(column) ? namesOf(facts, columnsIn(tree)) : [])
]

const keyColumns: Columns = (facts) => withSources(facts, namesOf(facts, valuesIn(facts.keys)))

class Survey implements ClockUse {
  readonly stamps = new Set<string>()
  readonly tests = new Set<string>()
  readonly inputs = new Map<string, boolean>()
  decides = false
  decidesRepeats = false
  /** Those of `stamps` that code stores, whatever the row gives. */
  private readonly forced = new Set<string>()
  /** The code that stamps a row as it is updated, and the code that asks whether an update changed anything. */
  private readonly restampers = new Set<object>()
  private readonly rowComparers = new Set<object>()
  /** Trigger functions that only fill in times. Their conditions choose between timestamps, and no more. */
  private readonly onlyStamping = new Set<number>()
  private readonly objects: Objects

  constructor(walk: Walk, objects: Objects, { sql, table }: Origin) {
    this.objects = objects
    const spellsDefault = sql.some(({ names }) => names.includes("default"))
    // A trigger's own INSERT may leave out what the statement gives.
    const given = table === undefined && !walk.hasWritingFunction ? sql[0].clock.given : []
    for (const [oid, events] of walk.eventsOn) if (events.has("insert") || spellsDefault) this.defaults(oid, given)
    // Code may copy a stamp from one column to another.
    for (let size = -1; size < (size = this.stamps.size);) {
      for (const [oid, events] of walk.eventsOn) {
        for (const trigger of objects.relations.get(oid)!.triggers) {
          const fires = !trigger.checksKey && [...events].some((event) => trigger.bits & bit[event])
          if (fires) this.trigger(oid, trigger, events.has("update"))
        }
      }
      for (const oid of walk.wanted.functions) this.function(oid)
      for (const text of sql) this.text(text, false)
    }
    for (const tree of walk.queries) this.query(tree)
    // `batchSafe` covers what the table's code makes of the clock, but not what the call's own SQL does.
    if (objects.relations.get([...walk.family][0])?.isBatchSafe) {
      this.tests.clear()
      this.rowComparers.clear()
      this.decides = false
      for (const text of sql) this.text(text, false)
    }
    if (table?.meetsConflicts) this.ownConflicts(table, sql, walk.family)
    const seesRepeats = [...this.rowComparers].some((code) => [...this.restampers].some((other) => other !== code))
    // Where only the table's own upserts can update a row twice, their keys show whether they do.
    this.decidesRepeats = seesRepeats && table !== undefined
      && [...walk.eventsOn].every(([oid, events]) =>
        walk.family.has(oid) ? !walk.codeReads.has(oid) : !events.has("update")
      )
    this.decides ||= testsAnyOf(this, this.stamps) || (seesRepeats && !this.decidesRepeats)
  }

  private defaults(oid: number, given: ReadonlyArray<string>): void {
    const { columns, defaults } = this.objects.relations.get(oid)!
    for (const { column, tree } of defaults) {
      const { isVolatile, readsClock } = this.follow(tree)
      const isDate = columns.some(({ kind, name }) => name === column && kind === "date")
      // With a sequence or a random part, the value is new each time.
      if (readsClock && !isVolatile && !isDate && !given.includes(column)) this.mark(this.stamps, [oid], () => [column])
    }
  }

  private trigger(oid: number, trigger: TriggerFacts, isUpdated: boolean): void {
    const [facts, code] = [this.objects.relations.get(oid)!, this.objects.functions.get(trigger.function)!]
    const body = code.language === "plpgsql" ? bodyOf(code) : undefined
    const onUpdate = isUpdated && (trigger.bits & bit.update) > 0
    const when = columnsIn(trigger.when ?? "")
    let isOnlyStamping = false
    if (trigger.bits & bit.row && trigger.bits & bit.before) {
      const { assigns, drops } = rowChangesOfTrigger(trigger, code)
      const times = timeColumns(facts)
      isOnlyStamping = assigns !== "any" && assigns.every((name) => times.includes(name)) && !drops
        && !body?.targets.length
      if (this.follow(callOf(trigger.function)).readsClock || (body !== undefined && this.copiesStamp(body))) {
        const isStamped = (name: string) => times.includes(name) || body?.clock.converts === true
        this.stamp([oid], () => assigns === "any" ? times : assigns.filter(isStamped))
        if (onUpdate) this.restampers.add(code)
      }
    }
    if (isOnlyStamping) return void this.onlyStamping.add(trigger.function)
    this.mark(this.tests, [oid], () => [...namesOf(facts, when), ...body?.clock.tested ?? []])
    if (onUpdate && (when.includes(0) || body?.clock.testsWholeRow || comparesWholeRows(code))) {
      this.rowComparers.add(code)
    }
  }

  private function(oid: number): void {
    const code = this.objects.functions.get(oid)
    if (code === undefined || code.isBuiltIn || this.onlyStamping.has(oid)) return
    if (code.language === "sql" || code.language === "plpgsql") this.text(bodyOf(code), true)
  }

  private text(text: Scan, isFunction: boolean): void {
    const { clock, events, names, targets, usesTables } = text
    if (!usesTables) return
    const tablesNamed = (list: ReadonlyArray<string>) => list.flatMap((n) => this.objects.relationsNamed.get(n) ?? [])
    // What a function selects, it may go on to test.
    this.mark(this.tests, tablesNamed(names), () => [...clock.tested, ...isFunction ? clock.selected : []])

    const written = tablesNamed(targets)
    const callsClock = this.callsClock(text)
    const stores = clock.stores || callsClock || ((isFunction || names.includes("select")) && this.copiesStamp(text))
    const holders: Columns = clock.converts ? ({ columns }) => columns.map(({ name }) => name) : timeColumns
    if (stores && events.includes("insert")) this.stamp(written, holders)
    if ((stores || clock.sets) && events.includes("update")) {
      this.stamp(written, (facts) => clock.assigned.filter((name) => holders(facts).includes(name)))
      if (clock.sets && !isFunction) this.restampers.add(text)
    }
    if (!clock.meetsConflicts) return
    this.mark(this.tests, written, keyColumns)
    this.decides ||= callsClock
    if (clock.testsWholeRow && !isFunction) this.rowComparers.add(clock)
  }

  /** A view, a policy's subquery, or a function's body in the SQL standard's form. Any column that it uses may be tested. */
  private query(tree: Tree): void {
    if (hasWrite(tree)) {
      this.stamp(relationsIn(tree), timeColumns)
      if (/ONCONFLICTEXPR|MERGEACTION/.test(tree)) this.mark(this.tests, relationsIn(tree), keyColumns)
    }
    if (/:quals \{|:sortClause \(|AGGREF|WINDOWFUNC/.test(tree)) {
      this.mark(this.tests, relationsIn(tree), (facts) => namesOf(facts, valuesIn(tree)))
    }
  }

  private ownConflicts(
    { conflictColumns, oid, updates }: NonNullable<Origin["table"]>,
    sql: ReadonlyArray<Scan>,
    family: ReadonlySet<number>
  ): void {
    const deciding = new Set<string>()
    this.mark(deciding, family, (facts) => conflictColumns ? withSources(facts, conflictColumns) : keyColumns(facts))
    for (const text of sql) {
      const { compares, stores, tested, testsWholeRow } = text.clock
      if (testsWholeRow) this.rowComparers.add(text)
      this.mark(compares ? this.tests : deciding, [oid], () => tested)
      if (!stores && !this.callsClock(text)) continue
      this.stamp([oid], (facts) => timeColumns(facts).filter((name) => updates === "any" || updates?.includes(name)))
      this.restampers.add(text)
    }
    for (const member of family) {
      for (const { kind, name } of this.objects.relations.get(member)!.columns) {
        const column = `${member} ${name}`
        if (!deciding.has(column)) continue
        this.decides ||= this.forced.has(column)
        if (this.stamps.has(column)) this.inputs.set(name, true)
        else if (kind === "time" && !this.inputs.has(name)) this.inputs.set(name, false)
      }
    }
  }

  private follow(tree: Tree): Walk {
    return new Walk(this.objects, { sql: [], tree })
  }

  /** It calls a function of the user's that reads the clock, and may give it in any form. */
  private callsClock({ calls }: Scan): boolean {
    const { functions, functionsNamed } = this.objects
    return calls.flatMap((name) => functionsNamed.get(name) ?? [])
      .some((oid) => !functions.get(oid)!.isBuiltIn && this.follow(callOf(oid)).readsClock)
  }

  private copiesStamp({ names, symbols }: Scan): boolean {
    const nameOf = (column: string) => column.slice(column.indexOf(" ") + 1)
    return [...this.stamps].some((column) => symbols.includes("*") || names.includes(nameOf(column)))
  }

  private stamp(tables: Iterable<number>, columnsOf: Columns): void {
    this.mark(this.stamps, tables, columnsOf)
    this.mark(this.forced, tables, columnsOf)
  }

  /** Adds columns of these tables, and of their partitions and sources. */
  private mark(marks: Set<string>, tables: Iterable<number>, columnsOf: Columns): void {
    const all = new Set(tables)
    for (const oid of all) {
      const facts = this.objects.relations.get(oid)
      if (facts === undefined) continue
      for (const member of membersOf(facts)) all.add(member)
      for (const name of columnsOf(facts)) {
        if (facts.columns.some((column) => column.name === name)) marks.add(`${oid} ${name}`)
      }
    }
  }
}

/** Follows a write through everything that it can set off, and notes each feature that it meets. */
import { firstUserOid } from "../connection/names.ts"
import { countsUp, featureOfCompiled, isAgeOfXid, isClock, mayRunHiddenCode } from "./functions.ts"
import {
  bit,
  type ForeignKey,
  type FunctionFacts,
  type Objects,
  type RelationFacts,
  type TriggerFacts,
  type Wanted
} from "./objects.ts"
import { bothChanges, noChange, type RowChanges, rowChangesOfTrigger } from "./rowChanges.ts"
import { bodyOf, type Event, type Scan, scan } from "./scan.ts"
import {
  callOf,
  constantsIn,
  functionsIn,
  hasClockKeyword,
  hasTransactionColumn,
  hasWrite,
  relationsIn,
  type Tree,
  typesIn
} from "./trees.ts"
import { type Cause, type Feature, isExcusable, isUnbounded, wayOf } from "./ways.ts"

/** Where a write starts: at a table, in the developer's own SQL, or both. */
export interface Origin {
  readonly table?: {
    readonly oid: number
    /** Ties a footprint to the definition that it was read with. */
    readonly version: string
    /** By default an INSERT, with or without ON CONFLICT. */
    readonly change?: "update" | "delete" | undefined
    /** The columns that it may change; `undefined` if it never updates. */
    readonly updates: RowChanges["assigns"] | undefined
    /** It may have a DO UPDATE clause that updates no row. */
    readonly mayLock?: boolean
    /** It has an ON CONFLICT clause. */
    readonly meetsConflicts?: boolean
    /** The columns that decide a conflict, if fewer are known to than those of all its unique indexes. */
    readonly conflictColumns?: ReadonlyArray<string> | undefined
    /** The developer's word that the table's AFTER triggers may see other calls' rows. */
    readonly batchesTriggers?: boolean
  }
  readonly sql: ReadonlyArray<Scan>
  /** For a simple write in SQL text, whose only table is `table`. */
  readonly statement?: Scan
  /** For a question about one expression. */
  readonly tree?: Tree
  /** For the question of what a function does besides catch errors. */
  readonly ignoresHandlers?: boolean
}

/** Values of `pg_rewrite.ev_type`. */
const ruleType = { update: "2", insert: "3", delete: "4" }
const allEvents: ReadonlyArray<Event> = ["insert", "update", "delete"]

/** The other system columns, `ctid` and `tableoid`, are harmless. */
const transactionColumn = /^[xc]m(in|ax)$/

/** It stops at any object that it has no facts for, and leaves that in `wanted`. */
export class Walk {
  readonly features = new Set<Feature>()
  readonly causes: Array<Cause> = []
  /** The table, its partitions, and a view's sources. */
  readonly family = new Set<number>()
  readonly writes = new Set<number>()
  /** What its code reads, and what its foreign keys check. */
  readonly reads = new Set<number>()
  readonly codeReads = new Set<number>()
  readonly foreignKeys: Array<ForeignKey> = []
  /** What BEFORE triggers do to the origin's own rows. */
  readonly changes = { insert: noChange, update: noChange }
  watchesColumns = false
  /** The table has a BEFORE trigger for the statement. */
  actsBeforeRows = false
  /** The columns of the table's foreign keys to itself. */
  readonly selfReferences = new Set<string>()
  /** The tables that the origin's own SQL writes to. */
  readonly targets = new Set<number>()
  /** Nothing that it runs could catch the error of a lock's timeout. */
  passesErrorsOn = true
  runsUserCode = false
  hasWritingFunction = false
  readsClock = false
  readsSettings = false
  isVolatile = false
  /** It takes numbers from a sequence or the like, which show the order of its rows. */
  countsUp = false
  /** How each table may be written to. */
  readonly eventsOn = new Map<number, Set<Event>>()
  /** The names of the functions of the table's own AFTER triggers. */
  readonly afterTriggers = new Set<string>()
  /** The stored expressions that use tables. */
  readonly queries = new Set<Tree>()
  /** The functions that it reaches other than through a table under `batchSafe`. */
  readonly unvouchedCalls = new Set<number>()
  /** The functions that other functions call. */
  readonly nestedCalls = new Set<number>()
  hasKeysOnPartitions = false
  runsAtCommit = false
  reachesAnything = false
  skippingHasEffects = false
  hasPolicies = false
  noticesDoUpdate = false
  readonly volatileDefaults = new Set<string>()
  readonly wanted: Wanted = {
    relations: new Set(),
    functions: new Set(),
    types: new Set(),
    symbols: new Set(),
    names: new Set(),
    functionNames: new Set(),
    tableNames: new Set()
  }
  private readonly seen = new Set<string>()
  /** Set while following code that runs at the commit. */
  private isDeferred = false
  /** Set while following one of the table's own AFTER triggers: whether it fires for a row or for the statement. */
  private after: "row" | "statement" | undefined
  /** How many functions deep it is. */
  private depth = 0
  /** What it has passed through to get here. */
  private readonly path: Array<string> = []
  /** The table whose code it is following, and how many functions deep it was when it reached that table. */
  private owner: { readonly name: string; readonly isBatchSafe: boolean; readonly depth: number } | undefined
  private readonly ignoresHandlers: boolean
  private readonly needsDefaults: boolean
  private readonly batchesTriggers: boolean
  /** What the code that the developer has vouched for writes, and what any other code reads. */
  private readonly vouchedWrites = new Set<number>()
  private readonly unvouchedReads = new Set<number>()
  private readonly objects: Objects

  constructor(objects: Objects, { ignoresHandlers = false, sql, statement, table, tree }: Origin) {
    this.ignoresHandlers = ignoresHandlers
    this.needsDefaults = table?.change === undefined || statement!.names.includes("default")
    this.objects = objects
    this.batchesTriggers = table?.batchesTriggers === true
    if (tree !== undefined) this.tree(tree)
    else if (table === undefined) this.note("a statement that is not a simple write")
    else this.ownTable(table)
    if (statement !== undefined) {
      this.text({ ...statement, usesTables: false })
      const called = statement.calls.flatMap((name) => objects.functionsNamed.get(name) ?? [])
      if (called.some((oid) => objects.functions.get(oid)?.returnsSet)) this.note("a function that gives several rows")
    }
    for (const text of sql) {
      this.text(text)
      for (const oid of text.targets.flatMap((name) => objects.relationsNamed.get(name) ?? [])) this.targets.add(oid)
    }
    // The developer's word is about what the triggers see. In one statement, later rows would miss what they write.
    const meetsStoredRows = table?.meetsConflicts === true
    for (const oid of this.vouchedWrites) {
      if (this.unvouchedReads.has(oid) || (meetsStoredRows && this.family.has(oid))) {
        this.note("a trigger whose writes a later row could notice")
      }
    }
  }

  private get isInOwnersFunction(): boolean {
    return this.owner !== undefined && this.depth > this.owner.depth
  }

  private get isBatchSafe(): boolean {
    return this.isInOwnersFunction && this.owner!.isBatchSafe
  }

  /** The code that is being followed is covered by `afterTriggers`. */
  private get isBatched(): boolean {
    return this.batchesTriggers && this.after !== undefined && !this.isDeferred
  }

  private note(feature: Feature): void {
    if (this.isDeferred && feature !== "code that uses no table") this.add("a deferred trigger that uses tables")
    this.add(feature)
  }

  private add(feature: Feature): void {
    const limits = wayOf(feature) !== "statement"
    // These two belong to the table that the code writes to.
    const isInCode = (this.isInOwnersFunction && feature !== "a foreign table" && feature !== "a rule")
      || feature === "a trigger with a transition table"
    if (limits && isInCode && this.owner?.isBatchSafe) this.features.add("code under batchSafe")
    else if (this.isBatched && isExcusable(feature)) {
      this.features.add("an AFTER trigger that may see other calls' rows")
    } else {
      this.features.add(feature)
      if (limits) this.causes.push({ feature, path: [...this.path], table: isInCode ? this.owner?.name : undefined })
    }
    this.reachesAnything ||= isUnbounded(feature)
    this.skippingHasEffects ||= this.after !== "row"
      && (isUnbounded(feature) || feature === "code that writes to tables"
        || feature === "code that sends a notification")
  }

  private within(place: string, follow: () => void): void {
    this.path.push(place)
    follow()
    this.path.pop()
  }

  private noteTimeouts(): void {
    this.passesErrorsOn = false
    this.note("code that catches errors or uses lock_timeout")
  }

  private isNew(...key: ReadonlyArray<unknown>): boolean {
    const state = [this.isDeferred, this.after, this.owner?.isBatchSafe === true, this.isBatchSafe]
    return this.seen.size < this.seen.add([...state, ...key].join()).size
  }

  private relation(oid: number): RelationFacts | undefined {
    this.wanted.relations.add(oid)
    return this.objects.relations.get(oid)
  }

  private ownTable({ change, mayLock, oid: root, updates }: NonNullable<Origin["table"]>): void {
    const members: Array<RelationFacts> = []
    this.family.add(root)
    for (const oid of this.family) {
      const facts = this.relation(oid)
      if (facts === undefined) continue
      members.push(facts)
      if (oid !== root && facts.hasOwnKey) this.hasKeysOnPartitions = true
      for (const member of membersOf(facts)) this.family.add(member)
    }
    // Merged, it would wait for a lock on any partition, and on 365 it had an eighth of the direct rate.
    if (change && members.length > 1) this.note("an UPDATE or a DELETE on a table with partitions")
    // A trigger may move a row to another partition.
    const mayMove = change === "update" && members[0]?.kind === "p"
      && members.some(({ triggers }) => triggers.some(({ bits }) => bits & bit.before && bits & bit.update))
    const events: ReadonlyArray<Event> = mayMove
      ? allEvents
      : change
      ? [change]
      : updates
      ? ["insert", "update"]
      : ["insert"]
    for (const oid of this.family) this.written(oid, events, true)
    for (const { column, tree } of this.relation(root)?.defaults ?? []) {
      const isVolatile = (oid: number) => this.objects.functions.get(oid)?.volatility === "v"
      if (functionsIn(tree).some(isVolatile)) this.volatileDefaults.add(column)
    }
    for (const facts of members) {
      this.hasPolicies ||= facts.policies.length > 0
      for (const trigger of mayLock ? facts.triggers : []) {
        if (!(trigger.bits & bit.update) || trigger.bits & bit.row) continue
        this.noticesDoUpdate = true
        this.codeOf(facts, () => this.trigger(trigger, facts, true))
      }
      // A view's subquery is among its sources, and a check option runs it.
      if (facts.view?.includes("{SUBLINK")) this.note("code that reads the table being written")
      this.foreignKeys.push(...facts.references)
      for (const { columns, relation } of facts.references) {
        if (!this.family.has(relation) && !facts.ancestors.includes(relation)) continue
        for (const column of columns) this.selfReferences.add(column)
      }
      for (const trigger of facts.triggers) this.ownTrigger(trigger, events)
    }
    for (
      const { cascades, relation } of change === "delete"
        ? members.flatMap(({ referencedBy }) => referencedBy)
        : []
    ) {
      this.reads.add(relation)
      if (cascades.delete) this.within("ON DELETE of a foreign key", () => this.write(relation, allEvents))
      else if (this.writes.has(relation)) this.note("a deletion of rows that may refer to each other")
    }
    if (updates === undefined) return
    const { assigns } = bothChanges({ drops: false, assigns: updates }, this.changes.update)
    for (const { hasDeferrableKey, referencedBy } of members) {
      if (hasDeferrableKey) this.note("an update under a deferrable unique key")
      for (const { cascades, columns, relation } of referencedBy) {
        if (assigns !== "any" && !columns.some((column) => assigns.includes(column))) continue
        this.note("an update of a key that a foreign key points to")
        this.reads.add(relation)
        if (cascades.update) this.write(relation, allEvents)
      }
    }
  }

  private ownTrigger(trigger: TriggerFacts, events: ReadonlyArray<Event>): void {
    if (trigger.watchesColumns) this.watchesColumns = true
    if (!(trigger.bits & bit.row) && trigger.bits & bit.before && events.some((event) => trigger.bits & bit[event])) {
      this.actsBeforeRows = true
    }
    if (!(trigger.bits & bit.row) || !(trigger.bits & (bit.before | bit.insteadOf))) return
    const changes = rowChangesOfTrigger(trigger, this.objects.functions.get(trigger.function))
    for (const event of ["insert", "update"] as const) {
      if (events.includes(event) && trigger.bits & bit[event]) {
        this.changes[event] = bothChanges(this.changes[event], changes)
      }
    }
  }

  /** A write that code makes. An update sets no columns but `assigns`. */
  private write(oid: number, events: ReadonlyArray<Event>, assigns: RowChanges["assigns"] = "any"): void {
    const facts = this.relation(oid)
    this.within(`table ${facts?.name}`, () => this.note("code that writes to tables"))
    this.hasWritingFunction ||= this.depth > 0
    if (facts === undefined || !this.isNew("write", oid, events, assigns)) return
    // An update can move a row between partitions.
    const actual = facts.kind === "p" && events.includes("update") ? allEvents : events
    this.written(oid, actual)
    // A view has names of its own for its columns.
    for (const member of membersOf(facts)) this.write(member, actual, facts.view === null ? assigns : "any")
    const changed = actual.includes("update") ? this.changedColumns(facts, assigns) : []
    for (const { cascades, columns, relation } of facts.referencedBy) {
      const [deletes, changesKey] = [actual.includes("delete"), columns.some((column) => changed.includes(column))]
      if (deletes || changesKey) this.reads.add(relation)
      if ((deletes && cascades.delete) || (changesKey && cascades.update)) this.write(relation, allEvents)
    }
  }

  private changedColumns({ columns, triggers }: RelationFacts, assigned: RowChanges["assigns"]): ReadonlyArray<string> {
    const { assigns } = triggers
      .filter(({ bits }) => bits & bit.row && bits & bit.before && bits & bit.update)
      .map((trigger) => rowChangesOfTrigger(trigger, this.objects.functions.get(trigger.function)))
      .reduce(bothChanges, { drops: false, assigns: assigned })
    return columns.flatMap(({ isComputed, name }) =>
      isComputed || assigns === "any" || assigns.includes(name) ? name : []
    )
  }

  private codeOf({ ancestors, isBatchSafe, name }: RelationFacts, follow: () => void): void {
    const outer = this.owner
    const root = ancestors.map((oid) => this.objects.relations.get(oid)).findLast((facts) => facts !== undefined)
    this.owner = { name: root?.name ?? name, isBatchSafe, depth: this.depth }
    follow()
    this.owner = outer
  }

  /** What a write to this one relation runs. */
  private written(oid: number, events: ReadonlyArray<Event>, isOwn = false): void {
    const facts = this.relation(oid)
    if (facts === undefined) return
    this.eventsOn.set(oid, new Set([...this.eventsOn.get(oid) ?? [], ...events]))
    for (const written of [oid, ...facts.ancestors]) {
      this.writes.add(written)
      if (this.isBatched || this.isBatchSafe) this.vouchedWrites.add(written)
    }
    this.within(`table ${facts.name}`, () => {
      this.note(facts.kind === "f" ? "a foreign table" : facts.isTemporary ? "a temporary table" : "a table or a view")
      if (!events.some((event) => facts.rules.includes(ruleType[event]))) return
      this.passesErrorsOn = false
      this.note("a rule")
    })
    for (const { relation: parent } of facts.references) {
      this.note("a foreign key")
      this.reads.add(parent)
    }
    this.codeOf(facts, () => this.code(facts, events, isOwn))
  }

  private code(facts: RelationFacts, events: ReadonlyArray<Event>, isOwn: boolean): void {
    const { columns, defaults, expressions, name, policies, triggers, view } = facts
    for (const tree of expressions) this.within(`a check, index or generated column of ${name}`, () => this.tree(tree))
    for (const tree of policies) this.within(`a policy on ${name}`, () => this.tree(tree))
    for (const { column, tree } of !isOwn || this.needsDefaults || events.includes("insert") ? defaults : []) {
      this.within(`the default of ${name}.${column}`, () => this.tree(tree))
    }
    if (view !== null) this.within(`view ${name}`, () => this.callsIn(view))
    for (const column of columns) this.within(`the type of ${name}.${column.name}`, () => this.type(column.type))
    for (const trigger of triggers) {
      if (events.some((event) => trigger.bits & bit[event])) this.trigger(trigger, facts, isOwn)
    }
  }

  private trigger(trigger: TriggerFacts, table: RelationFacts, isOwn: boolean): void {
    this.within(`trigger ${trigger.name} on ${table.name}`, () => this.fired(trigger, isOwn))
  }

  private fired(
    { bits, checksKey, function: oid, hasTransitionTable, isDeferred, when }: TriggerFacts,
    isOwn: boolean
  ): void {
    if (checksKey) return isDeferred ? this.note("a key that is checked at the commit") : undefined
    // The condition is tested as the row is written, even for an AFTER trigger.
    if (when !== null) this.tree(when)
    const outer = { after: this.after, isDeferred: this.isDeferred }
    if (isOwn && !(bits & (bit.before | bit.insteadOf))) this.after = bits & bit.row ? "row" : "statement"
    if (this.after !== outer.after) this.afterTriggers.add(this.objects.functions.get(oid)?.name ?? "")
    if (hasTransitionTable) this.note("a trigger with a transition table")
    this.isDeferred ||= isDeferred
    this.runsAtCommit ||= isDeferred
    this.function(oid)
    this.isDeferred = outer.isDeferred
    this.after = outer.after
  }

  private read(oid: number): void {
    const facts = this.relation(oid)
    if (facts === undefined || !this.isNew("read", oid)) return
    this.reads.add(oid)
    if (!this.isBatched) this.codeReads.add(oid)
    if (!this.isBatched && !this.isBatchSafe) this.unvouchedReads.add(oid)
    const isOwn = this.family.has(oid)
    this.note(isOwn ? "code that reads the table being written" : "code that reads other tables")
    if (facts.isTemporary) this.note("a temporary table")
    if (facts.kind === "S") this.note("code that uses a sequence's last value or takes a lock")
    for (const child of facts.children) this.read(child)
    for (const tree of facts.view === null ? facts.policies : [facts.view]) this.tree(tree)
  }

  private tree(tree: Tree): void {
    this.callsIn(tree)
    for (const oid of relationsIn(tree)) {
      this.queries.add(tree)
      this.read(oid)
      if (hasWrite(tree)) this.write(oid, allEvents)
    }
  }

  private callsIn(tree: Tree): void {
    for (const oid of functionsIn(tree)) this.function(oid)
    for (const oid of typesIn(tree)) this.type(oid)
    if (hasTransactionColumn(tree)) this.note("code that reads a row's transaction id")
    if (/lock_timeout/i.test(constantsIn(tree))) this.noteTimeouts()
    this.readsClock ||= hasClockKeyword(tree)
  }

  private type(oid: number): void {
    if (oid < firstUserOid || !this.isNew("type", oid)) return
    this.wanted.types.add(oid)
    const facts = this.objects.types.get(oid)
    for (const tree of facts?.expressions ?? []) this.tree(tree)
    for (const part of facts?.parts ?? []) this.type(part)
  }

  private function(oid: number): void {
    if (this.depth > 0) this.nestedCalls.add(oid)
    if (this.owner?.isBatchSafe !== true) this.unvouchedCalls.add(oid)
    if (oid === 0 || !this.isNew("function", oid, this.depth > 0)) return
    this.wanted.functions.add(oid)
    const facts = this.objects.functions.get(oid)
    this.depth++
    if (facts !== undefined) this.within(`function ${facts.name}`, () => this.body(oid, facts))
    this.depth--
  }

  /** A function's own word on its volatility is taken only where its code cannot be read. */
  private body(oid: number, facts: FunctionFacts): void {
    const { isBuiltIn, language, name, searchPath, trees, volatility } = facts
    if (facts.setsLockTimeout) this.noteTimeouts()
    for (const tree of isBuiltIn ? [] : trees) this.tree(tree)
    if (language === "internal" || language === "c" || isBuiltIn) {
      this.passesErrorsOn &&= !mayRunHiddenCode(facts)
      this.readsClock ||= isClock(facts)
      this.readsSettings ||= name === "current_setting"
      this.isVolatile ||= volatility === "v"
      this.countsUp ||= countsUp(facts)
      return this.note(featureOfCompiled(facts))
    }
    this.runsUserCode = true
    if (language !== "sql" && language !== "plpgsql") {
      this.passesErrorsOn = false
      return this.note("a function that is not known to be harmless")
    }
    for (const schema of scan(searchPath ?? "").names) this.wanted.names.add(schema)
    const body = bodyOf(facts)
    // Even to load a table's row type takes its lock.
    this.passesErrorsOn &&= !body.catchesErrors
    this.text({ ...body, catchesErrors: body.catchesErrors && !this.ignoresHandlers && !this.onlyComputes(oid) })
  }

  /** Its handler's subtransaction then has nothing to undo, and sees no other call's rows. */
  private onlyComputes(oid: number): boolean {
    const { features, isVolatile } = new Walk(this.objects, { sql: [], tree: callOf(oid), ignoresHandlers: true })
    return !isVolatile && [...features].every((feature) => feature === "code that uses no table")
  }

  private text(text: Scan): void {
    const { calls, clock, hasOtherCommands, hidesCode, names, symbols, targets, usesTables } = text
    const { functions, functionsNamed, operatorsNamed, relationsNamed, types, typesNamed } = this.objects
    this.note(hasOtherCommands ? "a command other than reading and writing rows" : "code that uses no table")
    if (text.notifies) this.note("code that sends a notification")
    if (text.catchesErrors || text.namesLockTimeout) this.noteTimeouts()
    if (names.some((name) => transactionColumn.test(name))) this.note("code that reads a row's transaction id")
    this.passesErrorsOn &&= !hidesCode
    this.readsClock ||= clock.compares || clock.sets || clock.stores
    for (const symbol of symbols) this.wanted.symbols.add(symbol)
    for (const [operator, oids] of operatorsNamed) {
      if ([...operator].every((symbol) => symbols.includes(symbol))) { for (const oid of oids) this.function(oid) }
    }
    for (const name of names) {
      this.wanted.names.add(name)
      for (const oid of typesNamed.get(name) ?? []) {
        this.type(oid)
        for (const cast of types.get(oid)?.casts ?? []) this.function(cast)
      }
      // `row.name` can call a function of the user's own.
      const mayBeCalled = calls.includes(name) || text.fields.includes(name)
      if (mayBeCalled) this.wanted.functionNames.add(name)
      for (const oid of mayBeCalled ? functionsNamed.get(name) ?? [] : []) {
        const facts = functions.get(oid)
        // `age` of a date is common. An id can only come from what is noted anyway, or from a cast.
        if (facts !== undefined && isAgeOfXid(facts) && !names.includes("xid")) this.wanted.functions.add(oid)
        else if (calls.includes(name) || oid >= firstUserOid) this.function(oid)
      }
      if (!usesTables) continue
      this.wanted.tableNames.add(name)
      for (const oid of relationsNamed.get(name) ?? []) {
        this.read(oid)
        if (targets.includes(name)) this.write(oid, text.eventsOnTargets[targets.indexOf(name)], text.assigns)
      }
    }
  }
}

/** Where rows that are written to a relation may end up. */
export const membersOf = ({ children, view }: RelationFacts): ReadonlyArray<number> =>
  view === null ? children : relationsIn(view)

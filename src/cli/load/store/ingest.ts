/** Writes a batch's rows in the quickest way that still tells which of them the server refuses. */
import * as Effect from "effect/Effect"
import type { SqlError } from "effect/sql/SqlError"
import { isFaultOfRow, type Query, serverError, type Session } from "../../../internal/toolkit.ts"
import { type Destination, insertAll, insertOne, type Row, runsOf } from "./destination.ts"
import { kindOf, type RowError, sift, type Sifted } from "./sift.ts"

/** Past this, the server's loop is quicker than a statement for each run. */
const maxRuns = 20
/** The server holds a plan for each shape until the block ends. */
const maxShapes = 250
/** They all travel with each batch that is sifted. */
const maxKinds = 1000

export type Attempt = (session: Session) => Effect.Effect<Sifted, SqlError>

export interface IngestOptions {
  readonly commitsEachBatch: boolean
  /** A row may need a later one, which only a shared statement would let it see. */
  readonly keepsRowsTogether: boolean
}

export class Ingest {
  /** See `Sieve`. */
  private readonly kinds = new Set<string>()
  private readonly destination: Destination
  private readonly options: IngestOptions
  /** Bad rows come in company. */
  private expectsErrors = false

  constructor(destination: Destination, options: IngestOptions) {
    this.destination = destination
    this.options = options
  }

  /**
   * Builds the likely statement at once. The function gives the writes to try, in order, when their turn has come. If
   * all fail, or there are none, try fewer rows.
   */
  prepare(rows: ReadonlyArray<Row>): () => Iterable<Attempt> {
    const { destination, kinds, options } = this
    if (rows.length === 0) return () => [() => Effect.succeed({ written: 0, errors: [] })]
    if (rows.length === 1 || destination.rowByRow) return () => [(session) => oneByOne(session, destination, rows)]
    const { runs, shapes } = runsOf(destination, rows)
    if (shapes.length > maxShapes) return () => []
    const build = () =>
      runs.map(({ end, shape }, i) => insertAll(destination, shapes[shape], rows.slice(runs[i - 1]?.end ?? 0, end)))
    const prefersSifting = () =>
      destination.needsStatementPerRow || runs.length > maxRuns || (this.expectsErrors && !options.keepsRowsTogether)
    const built = prefersSifting() ? undefined : build()
    const whole: Attempt = (session) =>
      destination.needsStatementPerRow ? oneByOne(session, destination, rows) : sendAll(session, built ?? build())
    const mayStop = options.commitsEachBatch && !options.keepsRowsTogether
    const sifted = (checksDeferred: boolean): Attempt => (session) => {
      this.expectsErrors = false
      return Effect.tap(
        sift(session, destination, rows, { runs, shapes }, { checksDeferred, kinds, mayStop }),
        ({ errors }) => Effect.sync(() => this.expectsErrors = errors.length > 0)
      )
    }
    return function*() {
      for (const write of prefersSifting() ? [sifted(false), whole] : [whole, sifted(false)]) {
        let reachedCommit = false
        yield (session) => Effect.tap(write(session), () => Effect.sync(() => reachedCommit = true))
        // Deferred constraints stay deferred until a commit shows that one is broken.
        if (reachedCommit && options.commitsEachBatch) return yield sifted(true)
      }
    }
  }

  /** The error that one row met alone, if it is that row's fault. From then on, sifting goes past its like. */
  blame(error: SqlError): RowError | undefined {
    if (!isFaultOfRow(error)) return undefined
    const server = serverError(error)!
    if (this.kinds.size < maxKinds) this.kinds.add(kindOf(server))
    return { row: 0, code: server.code, message: server.message, detail: server.detail }
  }
}

const sendAll = (session: Session, queries: ReadonlyArray<Query>): Effect.Effect<Sifted, SqlError> =>
  Effect.map(session.all(queries), (results) => ({
    written: results.reduce((sum, { rowCount }) => sum + rowCount, 0),
    errors: []
  }))

/** A rule may make many rows of one. */
const oneByOne = (session: Session, destination: Destination, rows: ReadonlyArray<Row>) =>
  Effect.map(session.all(rows.map((row) => insertOne(destination, row))), (results): Sifted => ({
    written: results.filter(({ rowCount }) => rowCount > 0).length,
    errors: []
  }))

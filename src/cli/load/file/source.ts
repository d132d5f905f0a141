/** The bytes of a file or a pipe, unzipped if need be. */
import { constants, createReadStream, openSync, type Stats } from "node:fs"
import { stat } from "node:fs/promises"
import { Socket } from "node:net"
import { pipeline, Readable } from "node:stream"
import { setTimeout } from "node:timers/promises"
import { createGunzip, type Gunzip } from "node:zlib"
import { refuse } from "../../refusal.ts"
import { foreignFormat } from "./signatures.ts"

/** How much of the input settles its format. */
export const headBytes = 1024 * 1024
const idleMillis = 1000

export interface Bytes {
  readonly chunks: AsyncIterable<Buffer>
  /** Whether the chunks end where the input does. */
  readonly whole: boolean
}

export interface Source {
  /** Unlike a pipe, it can be read twice. */
  readonly isFile: boolean
  readonly gzip: boolean
  /** The start of the content. */
  readonly head: Buffer
  /** The head is all of it. */
  readonly isShort: boolean
  /** The content, to look at before loading it: all of a file, or the head of a pipe. */
  readonly preview: () => Bytes
  /** The content, to load. Call it once. */
  readonly content: () => Bytes
  /** How much of a file `content` has given, from 0 to 1. */
  readonly fraction: () => number | undefined
}

export const openSource = async (file: string): Promise<Source> => {
  const stats = file === "-"
    ? undefined
    : await stat(file).catch((error: NodeJS.ErrnoException) =>
      refuse(
        `Cannot open ${file}: ${error.code === "ENOENT" ? "there is no such file. Check the path" : error.message}.`
      )
    )
  if (stats?.isDirectory()) refuse(`${file} is a folder. Name a file in it.`)

  const isFile = stats?.isFile() === true
  const raw = await peek(file === "-" ? process.stdin : open(file, stats!), (head) => head.length >= 2)
  const unzipper = raw.head[0] === 0x1f && raw.head[1] === 0x8b ? makeUnzipper() : undefined
  const unzipped = unzipper === undefined ? raw.chunks : gunzip(raw.chunks, unzipper)
  const { chunks, ended, head } = await peek(unzipped, ({ length }) => length >= headBytes, !isFile)
  const problem = foreignFormat(head)
  if (problem !== undefined) refuse(`${file === "-" ? "The input" : file} ${problem}.`)

  let taken = 0
  const counted = async function*() {
    for await (const chunk of chunks) {
      taken += chunk.length
      yield chunk
    }
  }
  const reread = () => unzipper === undefined ? createReadStream(file) : gunzip(createReadStream(file), makeUnzipper())
  // The head was unzipped ahead of its turn, so it gives only the rate of compression.
  const packing = () => unzipper === undefined ? 1 : unzipper.bytesWritten / Math.max(taken, head.length)
  const source: Source = {
    isFile,
    gzip: unzipper !== undefined,
    head,
    isShort: ended,
    preview: () => isFile && !ended ? { chunks: reread(), whole: true } : headOf(source),
    content: () => ({ chunks: counted(), whole: true }),
    fraction: () => isFile ? Math.min(1, taken * packing() / stats.size) : undefined
  }
  return source
}

/** Reading a named pipe as a file would block a thread, and the process cannot exit until that read returns. */
const open = (file: string, stats: Stats): AsyncIterable<Buffer> =>
  stats.isFIFO()
    ? new Socket({ fd: openSync(file, constants.O_RDONLY | constants.O_NONBLOCK), writable: false })
    : createReadStream(file)

const makeUnzipper = (): Gunzip => createGunzip({ chunkSize: 65_536 })

/** Just the start of the content, however long it is. */
export const headOf = ({ head, isShort }: Source): Bytes => ({ chunks: Readable.from(slices(head)), whole: isShort })

function* slices(bytes: Buffer) {
  for (let at = 0; at < bytes.length; at += 65_536) yield bytes.subarray(at, at + 65_536)
}

async function* gunzip(chunks: AsyncIterable<Buffer>, unzipper: Gunzip): AsyncIterable<Buffer> {
  try {
    yield* pipeline(Readable.from(chunks, { objectMode: false }), unzipper, () => {})
  } catch (error) {
    refuse(`The gzip data is damaged or cut short (${(error as Error).message}). Get a whole copy of the file.`)
  }
}

/** Reads ahead until there is `enough`, or a live pipe has given two lines and gone quiet. Loses nothing. */
const peek = async (source: AsyncIterable<Buffer>, enough: (head: Buffer) => boolean, mayIdle = false) => {
  const iterator = source[Symbol.asyncIterator]()
  let head = Buffer.alloc(0)
  let next = iterator.next()
  let ended = false
  while (!enough(head)) {
    const canWait = !mayIdle || head.indexOf("\n") === head.lastIndexOf("\n")
    const result = await (canWait ? next : Promise.race([next, setTimeout(idleMillis, undefined, { ref: false })]))
    if (result === undefined || (ended = result.done === true)) break
    head = Buffer.concat([head, result.value])
    next = iterator.next()
  }
  // A failure surfaces when the chunks get that far.
  next.catch(() => {})
  const chunks = async function*() {
    yield* slices(head)
    for (let result = await next; !result.done; result = await iterator.next()) yield result.value
  }
  return { head, ended, chunks: chunks() as AsyncIterable<Buffer> }
}

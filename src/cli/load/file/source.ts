/** The bytes of a file or a pipe, unzipped if need be. */
import { createReadStream } from "node:fs"
import { stat } from "node:fs/promises"
import { pipeline, Readable } from "node:stream"
import { setTimeout } from "node:timers/promises"
import { createGunzip } from "node:zlib"
import { refuse } from "../../refusal.ts"

/** How much of the input settles its format. */
export const headBytes = 1024 * 1024
const idleMillis = 1000

export interface Bytes {
  readonly chunks: AsyncIterable<Buffer>
  /** Whether the chunks end where the input does. */
  readonly whole: boolean
}

export interface Source {
  /** `undefined` for a pipe. */
  readonly size: number | undefined
  readonly gzip: boolean
  /** The start of the content. */
  readonly head: Buffer
  /** The content, to look at before loading it: all of a file, or the head of a pipe. */
  readonly preview: () => Bytes
  /** The content, to load. Call it once. */
  readonly content: () => Bytes
  /** How many bytes of the input `content` has taken. */
  readonly position: () => number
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

  let position = 0
  const counted = async function*(chunks: AsyncIterable<Buffer>) {
    for await (const chunk of chunks) {
      position += chunk.length
      yield chunk
    }
  }
  const raw = await peek(counted(file === "-" ? process.stdin : createReadStream(file)), (head) => head.length >= 2)
  const gzip = raw.head[0] === 0x1f && raw.head[1] === 0x8b
  const unzip = (chunks: AsyncIterable<Buffer>) => gzip ? gunzip(chunks) : chunks
  const isFile = stats?.isFile() === true
  const { chunks, ended, head } = await peek(unzip(raw.chunks), ({ length }) => length >= headBytes, !isFile)
  if (/^(504b0304|d0cf11e0)/.test(head.toString("hex", 0, 4))) {
    refuse(`${file} is a spreadsheet or a ZIP archive, not text. Export it as CSV.`)
  }
  if (/^(fd377a585a00|425a683.314159|28b52ffd)/.test(head.toString("hex", 0, 8))) {
    refuse(`${file} is compressed, but not with gzip. Unpack it, or pipe it in.`)
  }
  return {
    size: isFile ? stats.size : undefined,
    gzip,
    head,
    preview: () =>
      isFile && !ended
        ? { chunks: unzip(createReadStream(file)), whole: true }
        : { chunks: Readable.from(slices(head)), whole: ended },
    content: () => ({ chunks, whole: true }),
    position: () => position
  }
}

function* slices(bytes: Buffer) {
  for (let at = 0; at < bytes.length; at += 65_536) yield bytes.subarray(at, at + 65_536)
}

async function* gunzip(chunks: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  try {
    yield* pipeline(Readable.from(chunks, { objectMode: false }), createGunzip({ chunkSize: 65_536 }), () => {})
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

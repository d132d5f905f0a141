/** Bytes to text. Bytes that cannot be decoded become a lone surrogate, which no valid text holds. */
import iconv from "iconv-lite"
import { isUtf8 } from "node:buffer"
import { refuse } from "../../refusal.ts"

export const undecodable = "\udc80"

export interface Encoding {
  readonly name: string
  /** Nothing declared it, so a line that is not UTF-8 may be in any code page. */
  readonly assumed: boolean
  /** Nor has it shown any UTF-8 beyond ASCII, so such a line may be taken for Windows-1252. */
  readonly mayBeWestern: boolean
}

export interface Decoder {
  readonly write: (chunk: Buffer) => string
  readonly end: () => string
}

const marks = { efbbbf: "utf-8", fffe0000: "utf-32le", "0000feff": "utf-32be", fffe: "utf-16le", feff: "utf-16be" }

export const detectEncoding = (head: Buffer, flag: string | undefined): Encoding => {
  if (flag !== undefined && !iconv.encodingExists(flag)) {
    refuse(`There is no encoding "${flag}". Give --encoding a name such as utf-8, windows-1252 or shift_jis.`)
  }
  const start = head.toString("hex", 0, 4)
  const marked = Object.entries(marks).find(([mark]) => start.startsWith(mark))?.[1]
  const unmarked = /^(?!00)..00(?!00)..00/.test(start)
    ? "utf-16le"
    : /^00(?!00)..00(?!00)/.test(start)
    ? "utf-16be"
    : undefined
  const name = marked ?? flag?.toLowerCase().replace(/^utf8$/, "utf-8") ?? unmarked
  const hasUtf8 = head.toString("latin1").split(/[\r\n]/).some((line) =>
    /[\xc2-\xf4]/.test(line) && isUtf8(Buffer.from(line, "latin1"))
  )
  return { name: name ?? "utf-8", assumed: name === undefined, mayBeWestern: name === undefined && !hasUtf8 }
}

/** `onWestern` gets a word from each line that is taken to be Windows-1252. */
export const makeDecoder = ({ mayBeWestern, name }: Encoding, onWestern: (word: string) => void): Decoder => {
  if (name === "utf-8") return utf8Decoder(mayBeWestern ? onWestern : undefined)
  const decoder = iconv.getDecoder(name as Parameters<typeof iconv.getDecoder>[0])
  const mark = (text = "") => name.startsWith("utf") ? text : text.replaceAll("\ufffd", undecodable)
  return { write: (chunk) => mark(decoder.write(chunk)), end: () => mark(decoder.end()) }
}

const maxHeldBytes = 1024 * 1024

/** Works on whole lines, so that the result does not depend on how the bytes were chunked. */
const utf8Decoder = (onWestern: ((word: string) => void) | undefined): Decoder => {
  let held: Buffer = Buffer.alloc(0)
  let atStart = true

  const decodeLine = (latin1: string): string => {
    const bytes = Buffer.from(latin1, "latin1")
    if (isUtf8(bytes)) return bytes.toString()
    if (onWestern === undefined || !looksWestern(latin1)) return bytes.toString().replaceAll("\ufffd", undecodable)
    const text = iconv.decode(bytes, "windows-1252")
    onWestern(/\w{0,20}\P{ASCII}\p{L}{0,20}/u.exec(text)![0])
    return text
  }

  const decode = (bytes: Buffer): string => {
    const text = isUtf8(bytes) ? bytes.toString() : bytes.toString("latin1").replace(/[^\r\n]+/g, decodeLine)
    const skip = atStart && text.startsWith("\ufeff") ? 1 : 0
    atStart &&= text === ""
    return text.slice(skip)
  }

  return {
    write: (chunk) => {
      const bytes = held.length === 0 ? chunk : Buffer.concat([held, chunk])
      let cut = Math.max(bytes.lastIndexOf(10), bytes.lastIndexOf(13)) + 1
      if (cut === 0 && bytes.length > maxHeldBytes) {
        // A very long line goes on in pieces, each cut before a character's first byte.
        for (cut = bytes.length - 1; cut > bytes.length - 4 && (bytes[cut] & 0xc0) === 0x80;) cut--
      }
      held = bytes.subarray(cut)
      return decode(bytes.subarray(0, cut))
    },
    end: () => decode(held)
  }
}

const notWestern = [
  // Words wholly of high bytes: Cyrillic, Greek, Hebrew, Arabic and the East Asian code pages.
  /[\xc0-\xff]{4}|[\x80-\xff]{5}|(?<![a-z\x80-\xff])[\x80-\xff]{2,}(?![a-z\x80-\xff])/i,
  // Bytes that Windows-1252 leaves undefined, and UTF-8 in the same line.
  /[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]/,
  // Within a word, these are letters of the Central European, Turkish or DOS code pages.
  /[a-z][\x82-\x84\x86-\x89\x8f\x9f\xa3\xa5\xaf\xb3\xb9\xbe\xbf][a-z]|[\xa3\xb3][a-z]{2}|[\xf0\xfd\xfe]/,
  // Czech ř before a long vowel, and a capital after a small letter, as in Mac Roman.
  /\xf8[\xe1\xe9\xed]|[a-z][\x8a\x8c\x8e\xc0-\xd6]/
]

/** Whether the bytes read as Western European text: ASCII words with the odd accented letter or symbol. */
const looksWestern = (latin1: string): boolean => !notWestern.some((pattern) => pattern.test(latin1))

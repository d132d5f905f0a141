/** Ordinary text whose backslashes could all be escapes of COPY's text format, as in `C:\temp`. */

/** A capital or a space after `\n` starts a line of prose, not the name of a folder. */
const folder = String.raw`\\(?![nrt][A-Z\s\\])[^\\/:*?"<>|\n]+`
const root = String.raw`(?<![^\s"'=(;])(?:[A-Za-z]:|\.\.?|%\w+%|~|\\\\[\w.$-]+(?=\\\w))`

const paths = [
  String.raw`${root}(?:${folder})*(?:\\\n?)?(?=$|"|: |[\s;][A-Za-z]:\\)`,
  // Without a root, only a file's extension tells a path from lines of text.
  String.raw`^[\w.-]+(?:${folder})+(?<=\w\.[A-Za-z]\w{0,3})$`
]

const code = [
  // A string in a call or an assignment, and any string that ends in an escape.
  String.raw`(?:\w\([^()"'\\]*|= ?)(?<q>["'])(?:(?!\k<q>)[^\\]|\\\w)*\k<q>`,
  String.raw`(?<![^\s(,[])(?<r>["'])[^"'\\]*(?:\\\w)+\k<r>(?![^\s),;.\]])`,
  // `[^\t]` or `/\n/` in a regular expression, and `\textbf{` in TeX.
  String.raw`\[\^?(?:\\\w)+\]|/(?:\\\w)+\+?/|\\[a-z]{3,}\{`
]

const explainedBy = (patterns: ReadonlyArray<string>) => {
  const pattern = new RegExp(patterns.join("|"), "g")
  // The pattern takes more than linear time.
  return (text: string): boolean => text.length < 2000 && !text.replace(pattern, "").includes("\\")
}

/** Whether each backslash in the text belongs to a path. */
export const isPath = explainedBy(paths)

export const isPathOrCode = explainedBy([...paths, ...code])

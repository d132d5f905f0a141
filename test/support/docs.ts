/** The code in a page of the docs. */
import * as fs from "node:fs"

export const pages = [
  "README.md",
  ...fs.readdirSync("docs").filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`)
]

export const statementsOf = (sql: string) => sql.split(/;\n/).filter((statement) => statement.trim() !== "")

export const codeOf = (page: string) => {
  const text = fs.readFileSync(page, "utf8")
  const blocks = (language) =>
    [...text.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, "gm"))].map((match) => match[1])
  const program = blocks("ts").join("\n")
  return {
    program,
    statements: blocks("sql").flatMap(statementsOf),
    output: [...program.matchAll(/\/\/ => (.*\n)/g)].map((match) => match[1]).join("")
  }
}

/** Reads the expressions and queries that the catalog stores, which refer to functions, tables and columns by number. */

export type Tree = string

const numbersIn = (tree: Tree, field: RegExp): Array<number> => Array.from(tree.matchAll(field), ([, n]) => Number(n))

export const functionsIn = (tree: Tree) => numbersIn(tree, /:(?:funcid|opfuncid|aggfnoid|winfnoid) (\d+)/g)

export const relationsIn = (tree: Tree) => numbersIn(tree, /:relid (\d+)/g)

export const typesIn = (tree: Tree) => numbersIn(tree, /:resulttype (\d+)/g)

/** 0 stands for the whole row. */
export const columnsIn = (tree: Tree) => numbersIn(tree, /:varattno (\d+)/g)

/** Without those that it only asks whether they are NULL. */
export const valuesIn = (tree: Tree) => columnsIn(tree.replace(/\{NULLTEST :arg \{VAR [^{}]*\}/g, ""))

export const callOf = (oid: number): Tree => `:funcid ${oid}`

/** In `commandType`, 1 is SELECT. */
export const hasWrite = (tree: Tree): boolean => /:commandType [^1]/.test(tree)

/** `xmin`, `cmin`, `xmax` or `cmax`. */
export const hasTransactionColumn = (tree: Tree): boolean => /:varattno -[2-5]\b/.test(tree)

/** `CURRENT_TIME`, `CURRENT_TIMESTAMP` or one of their local forms, which are not calls of a function. */
export const hasClockKeyword = (tree: Tree): boolean =>
  /\{SQLVALUEFUNCTION :op [1-8] /.test(tree) || /[^ -~]now$/im.test(constantsIn(tree))

/** The bytes of each constant, a line each. A text has a header of four. */
export const constantsIn = (tree: Tree): string =>
  Array.from(
    tree.matchAll(/:constvalue \d{1,2} \[ ([-\d ]+) \]/g),
    ([, bytes]) => String.fromCharCode(...bytes.split(" ").map(Number))
  ).join("\n")

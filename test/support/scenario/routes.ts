/** Ways for a function's code to reach an integer expression without naming what the expression names. */
const helper = (name, parameter, expression) =>
  `CREATE FUNCTION ${name}(${parameter}) RETURNS int LANGUAGE plpgsql AS $$ BEGIN RETURN ${expression}; END $$`

const routes = [
  (name, expression) => [`${name}()`, helper(name, "", expression)],
  (name, expression) => [`(SELECT value FROM ${name})`, `CREATE VIEW ${name} AS SELECT ${expression} AS value`],
  (name, expression) => [
    `${name}()`,
    `CREATE FUNCTION ${name}(OUT value int) LANGUAGE plpgsql `
    + `AS $$ BEGIN EXECUTE $q$SELECT ${expression}$q$ INTO value; END $$`
  ],
  (name, expression, index) => {
    const operator = `@${index.toString(2).replaceAll("0", "#").replaceAll("1", "&")}`
    return [
      `(${operator} 1)`,
      helper(name, "int", expression),
      `CREATE OPERATOR ${operator} (RIGHTARG = int, FUNCTION = ${name})`
    ]
  },
  (name, expression) => [
    `ROW(1)::${name}_source::int`,
    `CREATE TYPE ${name}_source AS (value int)`,
    helper(name, `${name}_source`, expression),
    `CREATE CAST (${name}_source AS int) WITH FUNCTION ${name}`
  ],
  (name, expression) => [
    `1::${name}_checked`,
    helper(name, "", expression),
    `CREATE DOMAIN ${name}_checked AS int CHECK (${name}() % 4 <> 3)`
  ]
]

/** Gives an expression to use in its place, and then the DDL that this needs. */
export const reach = ({ chance, next, pick }, expression) => {
  if (chance(0.4)) return [expression]
  const index = next()
  return pick(routes)(`route${index}`, expression, index)
}

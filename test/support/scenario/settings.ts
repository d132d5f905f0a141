/** What `Batcher.withSettings` gives calls, and the tables' features that read it. */
import { range } from "../calls.ts"
import { currentOrg } from "./features.ts"
import { searchPath, someOf } from "./sessions.ts"
import { triggerFunction } from "./triggers.ts"

const bad = [{ role: "nobody" }, { unknown: "1" }, { work_mem: "much" }, { TimeZone: "Nowhere/Land" }]

/** These are not known to be harmless, so their calls go alone. */
const unshared = [{ synchronous_commit: "off" }, { statement_timeout: "1min" }, { lock_timeout: "1min" }]

/** A few, so that calls often have the same. */
export const makeCallSettings = (world) => {
  const { chance, faults, pick, role, schemas } = world
  return range(4).map(() => ({
    ...chance(0.8) && { "app.org": pick(["red", "blue", "green"]) },
    ...role && chance(0.5) && { role: pick([role, role, "none"]) },
    ...chance(schemas.twin ? 0.5 : 0.1)
      && { search_path: searchPath(world, pick([schemas.main, schemas.twin ?? schemas.main])) },
    ...someOf(world, pick([0, 0, 0.2])),
    ...chance(0.08) && pick(unshared),
    ...chance(faults) && pick(bad)
  }))
}

const readAtCommit = (world, { name }) => {
  const index = world.next()
  const body = world.pick([
    `INSERT INTO audit VALUES (${index}, NEW.n, length(${currentOrg}), length(current_user))`,
    // It uses no table, so its calls may share.
    ...Array(2).fill(`IF (NEW.n > 3) = (${currentOrg} = 'red') THEN RAISE 'not for them'; END IF`)
  ])
  return [
    triggerFunction(`late${index}`, body),
    `CREATE CONSTRAINT TRIGGER late${index} AFTER INSERT OR UPDATE ON ${name} INITIALLY DEFERRED `
    + `FOR EACH ROW EXECUTE FUNCTION late${index}()`
  ]
}

/** The subquery is run once for each statement, not for each row. */
const readOnce = (world, { name }) => {
  const index = world.next()
  return [
    `ALTER TABLE ${name} ADD org${index} text DEFAULT ${currentOrg}, ENABLE ROW LEVEL SECURITY`,
    `CREATE POLICY policy${index} ON ${name} USING (org${index} IS NOT DISTINCT FROM (SELECT ${currentOrg}))`
  ]
}

const recordsUser = (world, { name }) => [`ALTER TABLE ${name} ADD who${world.next()} text DEFAULT current_user`]

export const settingReaders = [readAtCommit, readAtCommit, readOnce, readOnce, recordsUser]

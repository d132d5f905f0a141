import { expect, it } from "@effect/vitest"
import { outOfTurn } from "../../src/internal/engine/job/precedence.ts"
import { Call, Claim, Order } from "../../src/internal/engine/model/call.ts"
import { Claims } from "../../src/internal/engine/queue/claims.ts"
import { insertOne } from "../../src/internal/service/operations.ts"
import { Items } from "../support/memory.ts"

it("blocked calls that share a turn, in any order, each follow the earlier calls in a lane", () => {
  const writer = { relate: () => "byKey", keysOf: ({ rows }) => [`key ${rows[0][0]}`] }
  const call = (number, n) => Object.assign(new Call(insertOne(Items, { n }), Order.Keyed), { number })
  const [late, early, inLane] = [call(100, 1), call(5, 2), call(50, 1)]
  const claims = new Claims(writer)
  for (const blocked of [late, early]) claims.add(blocked.claim = new Claim(true), blocked)
  const surroundings = {
    writer,
    claims,
    backlog: { earlierThan: () => [] },
    earlierInLanes: (_slot, _order, number) => [inLane].filter((other) => other.number < number),
    isProvenDisjoint: () => false
  }
  expect(outOfTurn([late, early], [], undefined, 0, surroundings).map(({ number }) => number)).toEqual([100])
})

/** A small seeded generator, so that a failing case can be run again. */
export const seeded = (seed: number) => {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1
  const next = () => {
    state ^= state << 13
    state ^= state >>> 17
    state ^= state << 5
    return (state >>> 0) / 2 ** 32
  }
  const int = (below: number) => Math.floor(next() * below)
  return { int, chance: (p: number) => next() < p, pick: <A>(items: ReadonlyArray<A>) => items[int(items.length)] }
}

/** PROPERTY_SEED runs one case; PROPERTY_RUNS sets how many, and PROPERTY_FROM the first. */
export const seeds = (quick: number) =>
  process.env.PROPERTY_SEED
    ? [Number(process.env.PROPERTY_SEED)]
    : Array.from(
      { length: Number(process.env.PROPERTY_RUNS ?? quick) },
      (_, i) => Number(process.env.PROPERTY_FROM ?? 0) + i
    )

/** The candidate that a misspelt name most likely meant, if it is within this many slips. */
export const nearest = (name: string, candidates: Iterable<string>, within = Infinity): string | undefined => {
  let best: string | undefined
  let least = within + 1
  for (const candidate of candidates) {
    const distance = editDistance(name.toLowerCase(), candidate.toLowerCase())
    if (distance < least) [best, least] = [candidate, distance]
  }
  return best
}

/** A sentence that offers the nearest candidate, or nothing if there is none. */
export const suggest = (name: string, candidates: Iterable<string>): string => {
  const best = nearest(name, candidates)
  return best === undefined ? "" : ` Did you mean "${best}"?`
}

/** Two letters that have changed places are one slip. */
const editDistance = (a: string, b: string): number => {
  let previous = Array.from({ length: b.length + 1 }, (_, j) => j)
  let earlier = previous
  for (let i = 0; i < a.length; i++) {
    const current = [i + 1]
    for (let j = 0; j < b.length; j++) {
      const swapped = a[i] === b[j - 1] && a[i - 1] === b[j] ? earlier[j - 1] + 1 : Infinity
      current.push(Math.min(previous[j + 1] + 1, current[j] + 1, previous[j] + (a[i] === b[j] ? 0 : 1), swapped))
    }
    earlier = previous
    previous = current
  }
  return previous[b.length]
}

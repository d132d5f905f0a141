/**
 * Arrays for what each waiting call holds. If the first ones that a literal or `new Array` makes all survive a
 * collection, as they do when many callers wait, V8 may put all later ones in the old generation. There they keep every
 * finished call alive until a full collection, which adds a third to the cost of a call. V8 does not track these ways.
 */

export const listOf = <A>(...items: Array<A>): Array<A> => items

/** As long as `other`. Every item is still to be set. */
export const listAsLongAs = <A>(other: ReadonlyArray<unknown>): Array<A> => other.slice() as Array<A>

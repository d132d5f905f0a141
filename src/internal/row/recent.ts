/** A map that forgets its oldest entry when it is full. */
export class Recent<K, V> extends Map<K, V> {
  private readonly capacity: number

  constructor(capacity = 1000) {
    super()
    this.capacity = capacity
  }

  /** The entry, which `make` gives if there is none. */
  obtain(key: K, make: (key: K) => V): V {
    return this.get(key) ?? this.renew(key, make(key))
  }

  renew(key: K, value: V): V {
    this.delete(key)
    if (this.size >= this.capacity) this.delete(this.keys().next().value!)
    this.set(key, value)
    return value
  }
}

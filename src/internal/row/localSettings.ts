/** The settings that `Batcher.withSettings` gives a call, checked and ready to use. */
export interface LocalSettings {
  /** In the order in which they are set. */
  readonly entries: ReadonlyArray<readonly [name: string, value: string]>
}

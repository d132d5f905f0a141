export * as Batcher from "./Batcher.ts"
export * from "./Errors.ts"
export * as Table from "./Table.ts"
export * as Write from "./Write.ts"

import { integer, jsonb, pgTable, text, timestamp, varchar } from "drizzle-orm/pg-core"

export const events = pgTable("events", {
  id: varchar("id", { length: 100 }).primaryKey(),
  type: text("type").notNull(),
  payload: jsonb("payload").notNull(),
  deliveries: integer("deliveries").notNull().default(1),
  receivedAt: timestamp("received_at", { withTimezone: true }).notNull().defaultNow()
})

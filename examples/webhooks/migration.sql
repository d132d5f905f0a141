-- Generated from schema.ts by drizzle-kit.
CREATE TABLE "events" (
	"id" varchar(100) PRIMARY KEY NOT NULL,
	"type" text NOT NULL,
	"payload" jsonb NOT NULL,
	"deliveries" integer DEFAULT 1 NOT NULL,
	"received_at" timestamp with time zone DEFAULT now() NOT NULL
);

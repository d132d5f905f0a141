CREATE TABLE notes (id serial PRIMARY KEY, tenant text NOT NULL DEFAULT current_setting('app.tenant'), body text);
ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON notes USING (tenant = nullif(current_setting('app.tenant', true), ''));

DO $$ BEGIN CREATE ROLE note_writer; EXCEPTION WHEN duplicate_object THEN NULL; END $$;
DO $$ BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO note_writer', current_schema); END $$;
GRANT SELECT, INSERT, DELETE ON notes TO note_writer;
GRANT USAGE ON SEQUENCE notes_id_seq TO note_writer;
CREATE TABLE orders (id serial PRIMARY KEY, customer text NOT NULL);
CREATE TABLE lines (order_id int NOT NULL REFERENCES orders, quantity int NOT NULL CHECK (quantity > 0));
CREATE TABLE outbox (id bigserial PRIMARY KEY, topic text NOT NULL, payload jsonb NOT NULL);
CREATE TABLE profiles (name text PRIMARY KEY, slug text, visits int NOT NULL DEFAULT 1, prefs jsonb);

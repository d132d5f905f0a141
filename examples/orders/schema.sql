CREATE TABLE orders (
  id serial PRIMARY KEY,
  tenant text NOT NULL DEFAULT current_setting('app.tenant'),
  reference varchar(100) NOT NULL,
  status text NOT NULL DEFAULT 'placed',
  UNIQUE (tenant, reference)
);
CREATE TABLE lines (
  tenant text NOT NULL DEFAULT current_setting('app.tenant'),
  order_id int NOT NULL REFERENCES orders,
  sku varchar(20) NOT NULL,
  quantity int NOT NULL CHECK (quantity > 0)
);
CREATE INDEX ON lines (order_id);
CREATE TABLE outbox (
  id serial PRIMARY KEY,
  tenant text NOT NULL DEFAULT current_setting('app.tenant'),
  order_id int NOT NULL,
  topic text NOT NULL
);

-- All tenants order from one warehouse. A product with no row here is made to order.
CREATE TABLE IF NOT EXISTS stock (sku varchar(20) PRIMARY KEY, available int NOT NULL);
INSERT INTO stock VALUES ('teapot', 5) ON CONFLICT DO NOTHING;

ALTER TABLE orders ENABLE ROW LEVEL SECURITY;
ALTER TABLE lines ENABLE ROW LEVEL SECURITY;
ALTER TABLE outbox ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON orders USING (tenant = current_setting('app.tenant'));
CREATE POLICY own ON lines USING (tenant = current_setting('app.tenant'));
CREATE POLICY own ON outbox USING (tenant = current_setting('app.tenant'));

-- Policies do not bind a table's owner, so each request acts as this role. Roles outlive tables.
DO $$ BEGIN CREATE ROLE shopper; EXCEPTION WHEN duplicate_object THEN NULL; END $$;
GRANT shopper TO current_user;
GRANT SELECT, INSERT, UPDATE ON orders, lines, outbox, stock TO shopper;
GRANT USAGE ON SEQUENCE orders_id_seq, outbox_id_seq TO shopper;

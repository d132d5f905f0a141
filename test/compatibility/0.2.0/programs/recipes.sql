CREATE TABLE orders (id serial PRIMARY KEY, total int NOT NULL CHECK (total >= 0));
CREATE TABLE items (order_id int NOT NULL REFERENCES orders, sku text NOT NULL);
CREATE TABLE dead_letters (payload jsonb, reason text);

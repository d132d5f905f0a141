CREATE TABLE members (id serial PRIMARY KEY, email text UNIQUE, name text, plan text DEFAULT 'free');
CREATE TABLE counters (page text PRIMARY KEY, hits int);

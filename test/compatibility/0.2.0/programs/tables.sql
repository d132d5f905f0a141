CREATE TABLE members (id serial PRIMARY KEY, email text UNIQUE, name text, plan text DEFAULT 'free');
CREATE TABLE counters (page text PRIMARY KEY, hits int);
CREATE TABLE docs (id int PRIMARY KEY, ver int);
CREATE TABLE tags (id serial PRIMARY KEY, name text);
CREATE UNIQUE INDEX tags_lower_name ON tags (lower(name));

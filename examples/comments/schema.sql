CREATE TABLE comments (
  id serial PRIMARY KEY,
  page text NOT NULL,
  body text NOT NULL CHECK (length(body) <= 500),
  likes int NOT NULL DEFAULT 0
);
CREATE INDEX ON comments (page);

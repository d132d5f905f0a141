CREATE TABLE t (n int PRIMARY KEY, hits int);
CREATE UNIQUE INDEX t_hits ON t (hits) WHERE n < 0;

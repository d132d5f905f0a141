CREATE TABLE t (n int PRIMARY KEY, hits int);
